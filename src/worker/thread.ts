// The entry of each compute thread. Importing a module registers its tasks.
import '../analysis/difference';
import '../analysis/histogram';
import '../analysis/ranges';
import '../analysis/rounding';
import '../analysis/tiles';
import '../checkpoint/copy';
import '../compute/linalg/tridiagonalize';
import { serveTasks } from '../compute/pool';
import '../jobs/experts/tasks';
import '../methods/merge/tasks';
import '../methods/quantize/grid/store';
import '../methods/quantize/grid/survey';
import '../methods/quantize/sparsity';
import '../methods/quantize/wes/shifts';

serveTasks();
