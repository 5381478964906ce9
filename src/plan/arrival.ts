import {
  type Dated,
  decideRetention,
  EMPTY_POLICY,
  HELD,
  NEWEST,
  type RetentionPolicy,
  TIERS,
  type Verdict,
} from './retention.js';

// A client chooses the names, dates and order of its backups. When each arrived is the store's own fact.

export interface Arrival {
  /** By the store's clock, in milliseconds. */
  time: number;
  /** Of the store's filesystem. It gives the order, whatever that clock did. */
  generation: number;
  /** The store had this backup before, and pruned it. */
  isRepeated?: boolean;
}

export interface Judging<Item> {
  policy: RetentionPolicy;
  now: number;
  /** Undefined where the store does not know, as for archives. */
  arrivalOf(item: Item): Arrival | undefined;
  protections(item: Item): readonly string[];
}

export const LAST_TO_ARRIVE = 'the last to arrive';

function reasonsByArrival<Item>(
  items: readonly Item[],
  { policy, now, arrivalOf, protections }: Judging<Item>,
): Map<Item, Verdict<unknown>> {
  const arrived = items
    .flatMap((item) => {
      const arrival = arrivalOf(item);
      return arrival ? { ...arrival, item } : [];
    })
    .sort((one, other) => one.generation - other.generation);
  // An earlier release sends again what was pruned. That must not take the place of a new backup.
  const fresh = arrived.filter(({ isRepeated }) => !isRepeated);
  return new Map(
    decideRetention(fresh, policy, now, ({ item }) => protections(item).filter((reason) => reason === HELD)).map(
      ({ item, keep, reasons }) => [
        item.item,
        { item, keep, reasons: reasons.map((reason) => (reason === NEWEST ? LAST_TO_ARRIVE : reason)) },
      ],
    ),
  );
}

/** A server's own policy. `items` go from oldest to newest as the client has it, and its newest always stays. */
export function decideByArrival<Item>(items: readonly Item[], judging: Judging<Item>): Verdict<Item>[] {
  const verdicts = reasonsByArrival(items, judging);
  return items.map((item) => {
    const verdict = verdicts.get(item);
    const reasons = [
      ...(item === items.at(-1) ? [NEWEST] : []),
      ...judging.protections(item),
      ...(judging.arrivalOf(item) ? [] : ['its arrival is not known']),
      ...(verdict?.keep ? verdict.reasons.filter((reason) => reason !== HELD) : []),
    ];
    return reasons.length > 0
      ? { item, keep: true, reasons }
      : { item, keep: false, reasons: verdict?.reasons ?? ['it was pruned before'] };
  });
}

/**
 * For a prune by hand. It goes by the backups' own dates, since a store that was filled by a copy got years of them in one
 * day. What the tiers keep by arrival stays too, so that false dates push nothing out.
 */
export function decideByDateAndArrival<Item extends Dated>(
  items: readonly Item[],
  judging: Judging<Item>,
): Verdict<Item>[] {
  const { policy, now } = judging;
  const byArrival = reasonsByArrival(items, {
    ...judging,
    policy: policy.keep > 0 ? { ...EMPTY_POLICY, keep: 1 } : policy,
  });
  const isOwnReason = (reason: string): boolean =>
    reason === LAST_TO_ARRIVE || TIERS.some((tier) => reason.startsWith(tier));
  return decideRetention(items, policy, now, judging.protections).map((verdict) => {
    const { keep, reasons = [] } = byArrival.get(verdict.item) ?? {};
    const own = keep && !verdict.keep ? reasons.filter(isOwnReason) : [];
    if (own.length === 0) return verdict;
    return {
      ...verdict,
      keep: true,
      reasons: own.map((reason) => (reason === LAST_TO_ARRIVE ? reason : `${reason}, by arrival`)),
    };
  });
}

/** Those of `coming`, oldest first, that a server would keep if they arrived now. `arrivals` are those of what it holds. */
export function keptOnArrival<Item>(
  coming: readonly Item[],
  arrivals: readonly Arrival[],
  policy: RetentionPolicy,
  now: number,
): Item[] {
  const held = [...arrivals].sort((one, other) => one.generation - other.generation);
  const time = Math.max(now, held.at(-1)?.time ?? now);
  const verdicts = decideRetention([...held, ...coming.map(() => ({ time }))], policy, time);
  return coming.filter((_item, index) => verdicts[held.length + index]?.keep);
}

/** Why a client that means harm can still empty a store with this policy, if it can. */
export function doubtAboutServerPolicy({ keep, min }: RetentionPolicy): string | undefined {
  return keep > 0 && min !== 'all' && min.seconds + min.months === 0
    ? `a bare count gives no protection: a client can push all history out by sending ${keep} new ${keep === 1 ? 'backup' : 'backups'}. Use tiers, as in min=2d,daily=14,monthly=12`
    : undefined;
}
