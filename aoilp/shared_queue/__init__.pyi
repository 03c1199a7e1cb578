from ._model import SharedQueue as SharedQueue, restore_queue as restore_queue
from ._packets import Slots as Slots, ThresholdDevice as ThresholdDevice
from ._parameters import (
    ACTIONS as ACTIONS,
    APP as APP,
    PREEMPT as PREEMPT,
    SAMPLE as SAMPLE,
    WAIT as WAIT,
    QueueState as QueueState,
)
