import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

/** GCM needs carry-less multiplication as well. x86 and ARM have their own names for it. */
export function hasFastAes(cpuInfo: string): boolean {
  const features = /^(?:flags|Features)\s*:(.*)$/m.exec(cpuInfo)?.[1]?.split(' ') ?? [];
  return features.includes('aes') && (features.includes('pclmulqdq') || features.includes('pmull'));
}

function ciphersWith(args: string[]): string | undefined {
  const { stdout } = spawnSync('ssh', ['-G', ...args], { encoding: 'utf8', stdio: 'pipe', timeout: 10_000 });
  return /^ciphers (\S+)$/m.exec(stdout ?? '')?.[1];
}

function readCpuInfo(): string {
  try {
    return readFileSync('/proc/cpuinfo', 'utf8');
  } catch {
    return '';
  }
}

/**
 * The ssh options that put AES-GCM first, which such a processor does much faster than OpenSSH's first choice.
 * None if `args` or a config file choose ciphers. The others stay on offer, for a server that lacks it.
 */
export function preferFastCipher(args: string[]): string[] {
  const chosen = hasFastAes(readCpuInfo()) ? ciphersWith(args) : undefined;
  if (chosen === undefined || chosen !== ciphersWith(['-F', '/dev/null', 'host'])) return [];
  const ciphers = chosen.split(',');
  return [`Ciphers=${[...new Set([...ciphers.filter((name) => /^aes\d+-gcm/.test(name)), ...ciphers])]}`];
}
