"""The five papers' tables, ours beside the printed."""

from ..common import main
from . import fan, huang_liu, kraus, marzec, yu

if __name__ == "__main__":
    main(__doc__, fan.TABLES | huang_liu.TABLES | kraus.TABLES | marzec.TABLES | yu.TABLES)
