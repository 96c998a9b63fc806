from .metrics import clustering_accuracy as clustering_accuracy
from .metrics import decorrelated_correlation as decorrelated_correlation
from .metrics import retrieval as retrieval
from .metrics import svm_error as svm_error
from .metrics import total_correlation as total_correlation
from .report import write_report as write_report
