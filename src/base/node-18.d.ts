// The part of ES2023 that Node 18 has. tsconfig.json stops at ES2022, so that tsc refuses the rest, such as toSorted.
interface ReadonlyArray<T> {
  findLast<S extends T>(matches: (value: T, index: number) => value is S): S | undefined;
  findLast(matches: (value: T, index: number) => unknown): T | undefined;
  findLastIndex(matches: (value: T, index: number) => unknown): number;
}

interface Array<T> extends Pick<ReadonlyArray<T>, 'findLast' | 'findLastIndex'> {}
