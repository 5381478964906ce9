import { append } from '../base/collections.js';
import { identityOf, type Lineage } from './identity.js';

export interface Member {
  /** Undefined for one that cannot be named in a send. */
  path: string | undefined;
  lineage: Lineage;
}

/** A subvolume that a walk has reached. */
interface Visit {
  uuid: string;
  /** The generation at which the walk joined its history. */
  at: bigint;
  /** How many generations of writable subvolumes the walk has passed through. */
  span: bigint;
}

const distance = (one: bigint, other: bigint): bigint => (one > other ? one - other : other - one);

/** The subvolumes of one filesystem, and which was made from which. One that is deleted still links its children. */
export class Family {
  private readonly members = new Map<string, Member>();
  private readonly children = new Map<string, Lineage[]>();
  private readonly byIdentity = new Map<string, Member[]>();

  /** One that is known already stays as it is. */
  add(member: Member): void {
    const { lineage } = member;
    if (lineage.uuid === null || this.members.has(lineage.uuid)) return;
    this.members.set(lineage.uuid, member);
    append(this.byIdentity, identityOf(lineage), member);
    if (lineage.parentUuid) append(this.children, lineage.parentUuid, lineage);
  }

  withIdentity(identity: string): readonly Member[] {
    return this.byIdentity.get(identity) ?? [];
  }

  /** The UUIDs and identities of a subvolume and of all that it descends from. */
  ancestry(lineage: Lineage): Set<string> {
    const line = new Set<string>();
    for (let link: Lineage | undefined = lineage; link; link = this.members.get(link.parentUuid ?? '')?.lineage) {
      const isKnown = link.parentUuid === null || line.has(link.parentUuid);
      for (const uuid of [link.uuid, link.receivedUuid, link.parentUuid]) if (uuid) line.add(uuid);
      if (isKnown) break;
    }
    return line;
  }

  private stepsFrom({ uuid, at, span }: Visit): Visit[] {
    const own = this.members.get(uuid)?.lineage;
    const spanTo = (generation: bigint): bigint => (own?.readOnly ? span : span + distance(at, generation));
    const steps = (this.children.get(uuid) ?? []).map(({ uuid: child, otransid }) => ({
      uuid: child ?? '',
      at: otransid,
      span: spanTo(otransid),
    }));
    if (own?.parentUuid) steps.push({ uuid: own.parentUuid, at: own.otransid, span: spanTo(own.otransid) });
    return steps;
  }

  /** All that is related to a subvolume, the closest first: by the number of links, then by the generations between them. */
  *relatives({ uuid, parentUuid, otransid }: Lineage): Generator<Member> {
    const start = { uuid: uuid ?? '', at: otransid, span: 0n };
    const seen = new Set([start.uuid]);
    let next = this.stepsFrom(start);
    if (parentUuid && !this.members.has(start.uuid)) next.push({ ...start, uuid: parentUuid });
    while (next.length > 0) {
      const ring = next.filter((visit) => !seen.has(visit.uuid) && seen.add(visit.uuid));
      for (const visit of ring.sort((one, other) => Number(one.span - other.span || one.at - other.at))) {
        const member = this.members.get(visit.uuid);
        if (member) yield member;
      }
      next = ring.flatMap((visit) => this.stepsFrom(visit));
    }
  }
}
