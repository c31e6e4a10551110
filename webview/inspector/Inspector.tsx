import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { tensorRequests } from '../host';
import { Failure } from '../shared/layout';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import './inspector.css';
import { LayerTree } from './LayerTree';
import { Overview } from './Overview';
import { TensorView } from './TensorView';

export function Inspector({
  path,
  firstTensor,
}: {
  path: string;
  firstTensor?: string;
}): VNode | null {
  const [tensor, setTensor] = useKept('tensor', firstTensor);
  const { value: model, error } = useQuery('overview', { path });
  // Held here, so that the scan goes on while a tensor is looked at.
  const risks = useQuery('scanRisks', model && { path });
  useEffect(() => {
    tensorRequests.add(setTensor);
    return () => void tensorRequests.delete(setTensor);
  }, []);

  if (error !== undefined)
    return (
      <main class="page">
        <Failure error={error} />
      </main>
    );
  if (!model) return null;
  return (
    <div class="split">
      <LayerTree path={path} selected={tensor} onSelect={setTensor} />
      <main class="page">
        {tensor === undefined ? (
          <Overview model={model} risks={risks} onSelect={setTensor} />
        ) : (
          <TensorView key={tensor} path={path} name={tensor} />
        )}
      </main>
    </div>
  );
}
