"""What tests and summaries return."""

from .reports import HypothesisResult, Interval, Path, ProcessResult, Report
from .tables import Table, captioned

__all__ = ["HypothesisResult", "Interval", "Path", "ProcessResult", "Report", "Table", "captioned"]
