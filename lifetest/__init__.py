from lifetest._version import __version__
from lifetest.data import datasets, plans
from lifetest.data.lifedata import LifeData
from lifetest.errors import *
