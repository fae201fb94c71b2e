"""What is expensive: calls to the model, the workers that make them, and the store that keeps them."""

from uqlearn.models._batch import progress_bar
from uqlearn.models._caller import PER_POINT_REMEDY, read_points
from uqlearn.models._conventions import Predictor
from uqlearn.models._coords import Layout, check_coords, coords_of
from uqlearn.models._given import read_runs, status_labels
from uqlearn.models._model import Model
from uqlearn.models._outputs import named_parts, output_columns, output_names, side_by_side
from uqlearn.models._runs import Runs
from uqlearn.models._runs import as_frame as runs_as_frame
from uqlearn.models._umbridge import UMBridgeModel
from uqlearn.models.by_hand._offline import OfflineModel
from uqlearn.models.commands._command import Command
from uqlearn.models.store._journal import Journal

__all__ = ["Command", "Model", "OfflineModel", "UMBridgeModel"]
