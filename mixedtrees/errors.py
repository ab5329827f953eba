"""The errors and warnings that mixedtrees raises."""


class MixedTreesError(Exception):
    """Base class of every error raised on purpose by mixedtrees."""


class FormulaError(MixedTreesError, ValueError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(MixedTreesError, ValueError):
    """The data cannot support the model, or do not match the data it was fitted on."""


class OptionError(MixedTreesError, ValueError, TypeError):
    """An option is unknown, or its value is not one of those allowed."""


class LimitError(MixedTreesError, ValueError):
    """The job is past a stated size limit."""


class ModelFileError(MixedTreesError, ValueError):
    """A saved model is damaged, too new, or not trusted."""


class UnavailableError(MixedTreesError, AttributeError):
    """This result cannot give what was asked; a loaded model, say, has no training rows."""


class MissingExtraError(MixedTreesError, ImportError):
    """An optional dependency is not installed."""


class MixedTreesWarning(UserWarning):
    """Base class of every warning issued by mixedtrees."""


class DataWarning(MixedTreesWarning):
    """The data look mistaken, or a term was dropped; the fit went on."""


class ConvergenceWarning(MixedTreesWarning):
    """An iteration stopped before it had converged."""


class ApproximationWarning(MixedTreesWarning):
    """A statistic is only approximate, in a way that its value does not show."""
