from ._builder import with_model as with_model
from ._model import (
    ACTIONS as ACTIONS,
    APP as APP,
    BASELINES as BASELINES,
    QueueState as QueueState,
    SharedQueue as SharedQueue,
)
from ._packets import Device as Device
from ._size import bytes_needed as bytes_needed
from ._states import QueueStates as QueueStates
