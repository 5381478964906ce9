export const LOG_LEVELS = ['debug', 'info', 'warning', 'error'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];
export type Logger = Record<LogLevel, (message: string) => void>;

export interface Progress {
  /** Tells apart steps that run side by side. */
  label: string;
  doneBytes: number;
  /** Unknown until an estimate is in. */
  totalBytes: number | undefined;
  finished: boolean;
}

/** What every operation gets from its caller. */
export interface Context {
  log: Logger;
  signal: AbortSignal;
  /** Without it, nothing is spent on measuring progress. */
  onProgress?: ((progress: Progress) => void) | undefined;
}

const ignore = (): void => {};

export interface Watch {
  update(doneBytes: number): void;
  end(): Promise<void>;
}

/** Shows one step's progress, if somebody is watching. `measure` runs beside the step, to give it a percentage. */
export function watchProgress(
  { onProgress }: Context,
  label: string,
  measure: (signal: AbortSignal) => Promise<number | undefined>,
  startBytes = 0,
): Watch | undefined {
  if (!onProgress) return undefined;
  const progress: Progress = { label, doneBytes: startBytes, totalBytes: undefined, finished: false };
  const show = (change: Partial<Progress>): void => onProgress({ ...Object.assign(progress, change) });
  const stop = new AbortController();
  const measured = measure(stop.signal).then((totalBytes) => show({ totalBytes }), ignore);
  show({});
  return {
    update: (bytes) => show({ doneBytes: startBytes + bytes }),
    end: async () => {
      stop.abort();
      await measured;
      show({ finished: true });
    },
  };
}

export const SILENT: Logger = { debug: ignore, info: ignore, warning: ignore, error: ignore };
