import { homedir } from 'node:os';
import { join } from 'node:path';
import { withHome } from '../checkpoint/reference';

/** Where work is kept from one run to the next. */
export function cacheFolder(): string {
  const { WEIGHTSMITH_CACHE: own, XDG_CACHE_HOME: shared } = process.env;
  return own ? withHome(own) : join(shared || join(homedir(), '.cache'), 'weightsmith');
}
