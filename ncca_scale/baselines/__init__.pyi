from ._ace import ACE as ACE
from ._deep import DCCA as DCCA
from ._kernel import FKCCA as FKCCA
from ._kernel import NKCCA as NKCCA
