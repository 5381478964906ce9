import { statSync } from 'node:fs';
import { expandJob, surveyJob } from '../../backup/survey.js';
import type { Context } from '../../base/context.js';
import { asError, SnapferryError, throwIfAborted } from '../../base/errors.js';
import { plural, quote, shellQuote } from '../../base/text.js';
import { withConnections } from '../../hosts/connections.js';
import type { Job } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { Notifications } from '../../plan/notifications.js';
import { type Finding, finding } from './finding.js';
import { checkJob } from './job.js';
import { checkRestoreBases } from './leftovers.js';
import { checkKeyFiles } from './luks.js';
import { checkPrograms } from './programs.js';
import { checkAddon, checkKernel, checkKernelAge, checkPrivileges } from './system.js';

export interface DoctorReport {
  findings: Finding[];
  errors: number;
  warnings: number;
}

export interface ConfigFacts {
  path: string;
  notifications: Notifications;
  warnings: readonly string[];
}

function checkConfig(
  { path, notifications: { webhook, healthchecks, email }, warnings }: ConfigFacts,
  jobs: readonly Job[],
): Finding[] {
  const findings = warnings.map((warning) => finding('config', 'warning', warning, 'Change or remove that key.'));
  const stats = statSync(path);
  const mode = stats.isFile() ? stats.mode : 0;
  const remedy = `chmod 600 ${shellQuote(path)}`;
  if (mode & 0o002)
    findings.push(
      finding('config', 'error', `every user can change ${quote(path)}, and so run commands as root`, remedy),
    );
  else if (mode & 0o004 && (webhook || healthchecks || email?.password))
    findings.push(finding('config', 'warning', `every user can read the secrets in ${quote(path)}`, remedy));
  for (const { source } of jobs.filter(({ targets, layout }) => targets.length === 0 && layout !== 'store'))
    findings.push(
      finding(
        'config',
        'warning',
        `${quote(locationText(source))} has no target, so nothing leaves its disk`,
        'Add a [[volumes.targets]] table.',
      ),
    );
  return findings;
}

function checkJobs(jobs: readonly Job[], context: Context): Promise<Finding[]> {
  return withConnections({ ...context, log: { ...context.log, info: context.log.debug } }, async (connections) => {
    const findings: Finding[] = [];
    for (const job of jobs) {
      const check = async (): Promise<void> => {
        const { jobs: expanded, unreadable } = await expandJob(job, connections);
        for (const each of expanded) {
          const others = jobs.filter((other) => other !== job);
          findings.push(...(await surveyJob(each, others, connections, (survey) => checkJob(each, survey))));
        }
        if (unreadable[0]) throw unreadable[0].error;
      };
      await check().catch((thrown) => {
        const { message, hint = 'Mend that, and run doctor again.' } = asError(thrown);
        findings.push(
          finding('source', 'error', `cannot examine ${quote(locationText(job.source))}: ${message}`, hint),
        );
      });
    }
    return findings;
  });
}

/** Examines this machine, and the sources and targets of `jobs`. It mends nothing. */
export async function runDoctor(
  jobs: readonly Job[],
  config: ConfigFacts | undefined,
  context: Context,
): Promise<DoctorReport> {
  const addon = checkAddon();
  const age = checkKernelAge();
  const canRun = [...age, ...addon].every(({ severity }) => severity !== 'error');
  const all = [
    ...age,
    ...(canRun ? [checkKernel()] : []),
    ...addon,
    checkPrivileges(),
    ...checkPrograms(jobs),
    ...(config ? checkConfig(config, jobs) : []),
    ...(await checkKeyFiles(jobs, context.signal)),
    ...(canRun ? [...(await checkJobs(jobs, context)), ...(await checkRestoreBases(jobs))] : []),
  ];
  throwIfAborted(context.signal);
  // Jobs share filesystems and targets.
  const findings = [...new Map(all.map((each) => [each.message, each])).values()];
  const count = (severity: Finding['severity']): number => findings.filter((each) => each.severity === severity).length;
  return { findings, errors: count('error'), warnings: count('warning') };
}

export function doctorError({ errors }: DoctorReport): SnapferryError | undefined {
  return errors > 0
    ? new SnapferryError('INCOMPLETE', `found ${plural(errors, 'problem')} that must be mended`)
    : undefined;
}
