import type { Identified } from '../disk/partition.js';

/** Where systems mount what their firmware and bootloader read. */
export const BOOT_PLACES = ['/boot', '/boot/firmware', '/boot/efi', '/efi'];

const TAG = /^(?:(PARTUUID|UUID|PARTLABEL|LABEL)=|\/dev\/disk\/by-(partuuid|uuid|partlabel|label)\/)["']?(.*?)["']?$/;

/** Whether it names a filesystem by an id or label, and not by a device. */
export const isTag = (text: string): boolean => TAG.test(text);

export function findByTag<T extends Identified>(text: string, partitions: readonly T[]): T | undefined {
  const [, tag, link, escaped = ''] = TAG.exec(text) ?? [];
  const value = escaped.replace(/\\x([0-9a-f]{2})/gi, (_all, code) => String.fromCharCode(Number.parseInt(code, 16)));
  switch (tag ?? link?.toUpperCase()) {
    case 'UUID':
      return partitions.find(({ content }) => content.uuid?.toLowerCase() === value.toLowerCase());
    case 'LABEL':
      return partitions.find(({ content }) => content.label === value);
    case 'PARTLABEL':
      return partitions.find(({ name }) => name === value);
    case 'PARTUUID': {
      const [uuid, distance = '0'] = value.toLowerCase().split('/partnroff=');
      const base = partitions.find((partition) => partition.uuid === uuid);
      return base && partitions.find(({ number }) => number === base.number + Number(distance));
    }
    default:
      return undefined;
  }
}

/** As the kernel reads root=PARTUUID=: the first partition whose id begins so, in either case. */
export function findByPartUuidPrefix<T extends Identified>(text: string, partitions: readonly T[]): T | undefined {
  const [, start, distance = '0'] = /^PARTUUID=([^/]+)(?:\/PARTNROFF=([+-]?\d+))?$/.exec(text) ?? [];
  const base = [...partitions]
    .sort((one, other) => one.number - other.number)
    .find(({ uuid }) => start !== undefined && uuid.startsWith(start.toLowerCase()));
  return base && partitions.find(({ number }) => number === base.number + Number(distance));
}
