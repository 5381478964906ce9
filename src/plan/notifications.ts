export const SERVICES = ['generic', 'slack', 'discord', 'gotify', 'ntfy', 'healthchecks'] as const;
export type Service = (typeof SERVICES)[number];

export interface Occasions {
  onSuccess: boolean;
  onFailure: boolean;
}

export interface WebhookSettings extends Occasions {
  service: Service;
  /** Only ever set for healthchecks. */
  onStart: boolean;
  /** For healthchecks, the URL that reports a success. */
  url: string;
  method: string;
  headers: Record<string, string>;
  timeoutSeconds: number;
}

export interface EmailSettings extends Occasions {
  host: string;
  port: number;
  user: string | undefined;
  password: string | undefined;
  /** `offered` and `none` both take STARTTLS where they get it. Only `none` logs in without verified TLS. */
  tls: 'offered' | 'none' | 'ssl' | 'starttls';
  from: string;
  to: string[];
  timeoutSeconds: number;
}

export interface Notifications {
  webhook?: WebhookSettings | undefined;
  healthchecks?: WebhookSettings | undefined;
  email?: EmailSettings | undefined;
}

type Endpoint = Pick<WebhookSettings, 'url' | 'method' | 'headers'>;

const UUID = '[\\da-f]{8}(?:-[\\da-f]{4}){3}-[\\da-f]{12}';
const SIGNAL = '(start|fail|log|\\d+)';
const SELF_HOSTED_PING = new RegExp(`/ping/${UUID}(?:/${SIGNAL})?/*$`, 'i');
// A check is named by its UUID, or by a key and a slug. A slug may itself read like a signal.
const PING_WITH_SIGNAL = new RegExp(`^(.*/${UUID}|(?:.*/ping)?/(?!ping/)[^/]+/[^/]+)/${SIGNAL}$`, 'i');

/** Whether the user has set one of ntfy's parameters, which it takes from a header or the query. */
export function setsParameter({ url, headers }: Endpoint, names: readonly string[]): boolean {
  return [...Object.keys(headers), ...new URL(url).searchParams.keys()].some((name) =>
    names.includes(name.toLowerCase().replace(/^x-/, '')),
  );
}

/** The service that a URL is known to belong to. Whatever may depend on the JSON keys stays generic. */
export function detectService(endpoint: Endpoint): Service {
  const { hostname, pathname } = new URL(endpoint.url);
  if (hostname === 'hc-ping.com' || SELF_HOSTED_PING.test(pathname)) return 'healthchecks';
  if (endpoint.method === 'GET') return 'generic';
  if (/^hooks\.slack(-gov)?\.com$/.test(hostname) && pathname.startsWith('/services/')) return 'slack';
  if (/(^|\.)discord(app)?\.com$/.test(hostname) && /\/webhooks\/\d+\/[^/]+\/?$/.test(pathname)) return 'discord';
  const isTopic = hostname.startsWith('ntfy.') && /^\/[\w-]+\/?$/.test(pathname);
  return isTopic && !setsParameter(endpoint, ['template', 'tpl']) ? 'ntfy' : 'generic';
}

/** A healthchecks URL without the signal at its end, and that signal. */
export function splitPingUrl(url: string): { url: string; signal: string | undefined } {
  const address = new URL(url);
  const path = address.pathname.replace(/\/+$/, '');
  const [, check = path, signal] = PING_WITH_SIGNAL.exec(path) ?? [];
  address.pathname = check;
  return { url: address.href, signal };
}
