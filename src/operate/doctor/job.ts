import type { Survey, SurveyedSeries } from '../../backup/survey.js';
import { listSome, quote } from '../../base/text.js';
import type { HostInfo } from '../../hosts/host.js';
import { OLDEST_PROGS } from '../../hosts/progs/version.js';
import type { Job, TargetConfig } from '../../plan/job.js';
import { authority, localPathOf, locationText } from '../../plan/location.js';
import { isTargetAway } from '../../targets/presence.js';
import { checkApart, checkFilesystem, type Filesystem, readFilesystem } from './filesystem.js';
import { type Finding, finding, passed } from './finding.js';
import {
  checkAbandoned,
  checkBackups,
  checkCheckpoints,
  checkDamage,
  checkForgottenPins,
  checkUnreachableBases,
} from './leftovers.js';

const remoteNote = (check: 'source' | 'target', label: string): Finding =>
  finding(
    check,
    'note',
    `the disks of ${quote(label)} cannot be examined from here`,
    'Run `snapferry doctor PATH` on that machine.',
  );

function checkProgs(urlPrefix: string, info: Pick<HostInfo, 'progsVersion'> | undefined): Finding[] {
  const version = info?.progsVersion;
  return version
    ? [passed('programs', `${urlPrefix} has btrfs-progs ${version}, and ${OLDEST_PROGS} or later is needed`)]
    : [];
}

async function checkTarget(
  config: TargetConfig,
  run: SurveyedSeries,
  source: Filesystem | undefined,
): Promise<Finding[]> {
  const { location, optional } = config;
  const label = locationText(location);
  const open = run.targets.find(({ target }) => target.label === label);
  if (!open) {
    const {
      code = 'INTERNAL',
      message = '',
      errno,
      hint = 'Mend that, or take the target out.',
    } = run.failures.get(label) ?? {};
    const isAway = isTargetAway(config, { code, errno });
    if (isAway && config.beforeTarget)
      return [
        finding(
          'target',
          'warning',
          message,
          'Only a run calls before_target. Call it yourself, and run doctor again.',
        ),
      ];
    return [finding('target', optional && isAway ? 'note' : 'error', message, hint)];
  }
  const findings = [passed('target', `${quote(label)} can be used`), ...checkCheckpoints(open)];
  if (!('path' in location)) return findings;
  if (location.ssh)
    return [...findings, ...checkProgs(`ssh://${authority(location.ssh)}`, open.server), remoteNote('target', label)];
  const filesystem = await readFilesystem(location.path);
  if (filesystem) findings.push(...checkFilesystem(filesystem));
  if (filesystem && source)
    findings.push(...checkApart(source, filesystem, { source: locationText(run.job.source), target: label }));
  return [...findings, ...(await checkAbandoned(location.path))];
}

export async function checkJob(job: Job, { runs, nested, gone, error }: Survey): Promise<Finding[]> {
  const label = locationText(job.source);
  const findings = [
    error
      ? finding(
          'source',
          'error',
          error.message,
          error.hint ?? "Check the source's path, its disk and your privileges.",
        )
      : passed('source', `${quote(label)} can be ${job.layout === 'store' ? 'copied' : 'backed up'}`),
  ];
  const path = localPathOf(job.source);
  if (!path) findings.push(remoteNote('source', label));
  const source = !path || error?.code === 'NOT_FOUND' ? undefined : await readFilesystem(path);
  if (source) findings.push(...checkFilesystem(source));
  for (const { warnings, errors } of nested) {
    for (const { message, remedy } of warnings)
      findings.push(finding('nested', 'warning', message, `${remedy} The config keys are recursive and exclude.`));
    findings.push(
      ...errors.map((each) => finding('nested', 'error', each.message, each.hint ?? 'Leave it out with --exclude.')),
    );
  }
  if (gone.length > 0) {
    const paths = listSome(gone.map(({ nestedIn }) => quote(nestedIn?.path ?? '')));
    const message = `${quote(label)} has backups or snapshots of nested subvolumes that are gone: ${paths}`;
    findings.push(finding('nested', 'note', message, 'The last of each stays until you prune with --delete-gone.'));
  }
  for (const run of runs) {
    // A nested series shares its folder and its targets with the outermost.
    const isOutermost = !run.series.nestedIn;
    const mayHaveLeftovers = path && job.source.kind === 'btrfs' && isOutermost;
    for (const directory of mayHaveLeftovers ? [run.series.source.path, run.series.folder] : [])
      findings.push(...(await checkAbandoned(directory)));
    const { host } = run.series;
    if (isOutermost) findings.push(...checkForgottenPins(run), ...checkProgs(host.urlPrefix, await host.info()));
    for (const open of run.targets) findings.push(...checkBackups(open, run.series.layout.key), ...checkDamage(open));
    for (const config of isOutermost ? job.targets : []) findings.push(...(await checkTarget(config, run, source)));
  }
  return [...findings, ...(await checkUnreachableBases(runs))];
}
