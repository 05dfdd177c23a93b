from .estimates import parameters as parameters
from .estimates import volatility as volatility
from .fans import life_expectancy as life_expectancy
from .fans import rates as rates
from .heat_maps import lexis as lexis
from .heat_maps import residuals as residuals
from .scores import coverage as coverage
from .scores import skill as skill
