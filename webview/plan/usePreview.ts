import { useRef } from 'preact/hooks';
import type { PlanRequest } from '../../src/protocol/api';
import type { QuantizePreview } from '../../src/protocol/quantize';
import { host } from '../host';
import { useLoad, type Query } from '../shared/useQuery';

export interface Previewed {
  request: PlanRequest;
  preview: QuantizePreview;
}

/** Holds on to the last preview, and to the last error, until another answer is there. */
export function usePreview(request: PlanRequest): Query<Previewed> {
  const query = useLoad<Previewed>(
    JSON.stringify(request),
    async ({ signal, onProgress }) => ({
      request,
      preview: await host.request('previewQuantization', request, { signal, onProgress }),
    }),
    true,
  );
  const last = useRef<Pick<Query<Previewed>, 'value' | 'error'>>({});
  last.current = {
    value: query.value ?? last.current.value,
    error: query.value ? undefined : (query.error ?? last.current.error),
  };
  return { ...query, ...last.current };
}
