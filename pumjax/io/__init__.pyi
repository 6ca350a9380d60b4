from .diagnosis import Finding as Finding
from .diagnosis import diagnose as diagnose
from .reading import read_array as read_array
from .results import load_result as load_result
from .results import load_settings as load_settings
from .results import save_result as save_result
from .setup import Setup as Setup
