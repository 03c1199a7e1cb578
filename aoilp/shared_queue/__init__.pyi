from ._model import SharedQueue as SharedQueue
from ._packets import Slots as Slots, ThresholdDevice as ThresholdDevice
from ._parameters import ACTIONS as ACTIONS, APP as APP, QueueState as QueueState
from ._stored import restore_queue as restore_queue
