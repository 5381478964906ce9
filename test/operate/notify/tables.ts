import { json } from '../../support/cli.js';
import { writeConfig } from '../../support/setups.js';

export const CHECK = '5bf66975-d4c7-4bf5-bcc8-b8d8a82ea278';

export const endpoint = (name: 'webhook' | 'healthchecks', url: string, keys = ''): string =>
  `[global.notifications.${name}]\nenabled = true\nurl = "${url}"\n${keys}\n`;

export const LOGIN = 'smtp_user = "backup"\nsmtp_password = "SECRET-mail"\n';

export const email = (port: number, keys = '', host = '127.0.0.1'): string => `[global.notifications.email]
enabled = true
smtp_host = "${host}"
smtp_port = ${port}
to_addrs = ["one@example.org", "two@example.org"]
${keys}
`;

export const sendTests = (toml: string, ...args) =>
  json('config', 'test-notifications', '-c', writeConfig(toml), ...args);
