import { join } from 'node:path';
import type { Logger } from '../base/context.js';
import { isRecord, readState, type StateFormat, stateText } from '../base/state-file.js';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import type { Series } from './series.js';

/** One disk or store that is enrolled for a target. Times are ISO 8601. */
export interface DiskState {
  /** The newest snapshot that it holds, which the source keeps as the next parent. */
  pin?: { name: string; uuid: string; time: string } | undefined;
  /** The identity of its newest backup, if that came from a corrected stream and so needs no healing. */
  corrected?: string | undefined;
  lastSuccess?: string | undefined;
  bytesPerSecond?: number | undefined;
}

export interface TargetState {
  /** By filesystem UUID. */
  disks: Record<string, DiskState>;
  lastError?: { time: string; message: string } | undefined;
}

export interface SourceStateData {
  source: string;
  /** The UUIDs that the source has had. Only their snapshots are ever pruned. */
  origins: string[];
  /** The inodes that had chattr flags in the last snapshot that was looked at. */
  flagScan?: { origin: string | null; generation: string; inodes: string[] } | undefined;
  /** By path or URL. */
  targets: Record<string, TargetState>;
  lastError?: { time: string; message: string } | undefined;
}

const FORMAT: StateFormat<SourceStateData> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & SourceStateData =>
    typeof data.source === 'string' &&
    Array.isArray(data.origins) &&
    isRecord(data.targets) &&
    Object.values(data.targets).every(
      (target) => isRecord(target) && isRecord(target.disks) && Object.values(target.disks).every(isRecord),
    ),
};

/** What a source remembers about a series: enrolled disks and their pins. */
export class SourceState {
  private constructor(
    private readonly series: Series,
    readonly data: SourceStateData,
    private savedText: string | undefined,
  ) {}

  private static pathFor({ home, layout }: Series): string {
    return join(home.folder, PRIVATE_FOLDER, `${layout.key}.source.json`);
  }

  static async load(series: Series, log: Logger): Promise<SourceState> {
    const path = SourceState.pathFor(series);
    const [text] = await series.home.host.readFiles([path]);
    const data = readState(FORMAT, text, path, log) ?? { source: series.source.path, origins: [], targets: {} };
    return new SourceState(series, data, text);
  }

  async save(): Promise<void> {
    const text = stateText(FORMAT, this.data);
    if (text !== this.savedText) await this.series.home.host.writeFile(SourceState.pathFor(this.series), text);
    this.savedText = text;
  }

  target(label: string): TargetState {
    this.data.targets[label] ??= { disks: {} };
    return this.data.targets[label];
  }

  disk(label: string, identity: string): DiskState {
    const { disks } = this.target(label);
    disks[identity] ??= {};
    return disks[identity];
  }

  /** For each pinned snapshot's identity, the targets that need it. */
  pins(): Map<string, string[]> {
    const pins = new Map<string, string[]>();
    for (const [label, { disks }] of Object.entries(this.data.targets)) {
      for (const { pin } of Object.values(disks)) if (pin) pins.set(pin.uuid, [...(pins.get(pin.uuid) ?? []), label]);
    }
    return pins;
  }
}
