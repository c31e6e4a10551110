// A Slurm cluster of one node, with its own config, on loopback.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { hostname, userInfo } from 'node:os';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { findProgram } from '../../scripts/project.mjs';
import { scratch, writeFile } from '../support/scratch';

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

export async function startSlurm() {
  if (!findProgram('sbatch')) throw new Error('Slurm is missing. On Debian, .ci/run installs it.');
  const [home, host, { username }] = [scratch(), hostname().split('.')[0], userInfo()];
  const [controller, node] = await freePorts(2);
  const settings = [
    'ClusterName=test',
    `SlurmctldHost=${host}(127.0.0.1)`,
    `SlurmctldPort=${controller}`,
    `SlurmdPort=${node}`,
    'CommunicationParameters=NoCtldInAddrAny,NoInAddrAny',
    'AuthType=auth/none',
    'CredType=cred/none',
    `SlurmUser=${username}`,
    `SlurmdUser=${username}`,
    'ProctrackType=proctrack/linuxproc',
    'TaskPlugin=task/none',
    'MpiDefault=none',
    'MailProg=/bin/true',
    'SelectType=select/cons_tres',
    'SelectTypeParameters=CR_CPU',
    'SlurmdParameters=config_overrides',
    'SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0',
    `StateSaveLocation=${scratch()}`,
    `SlurmdSpoolDir=${scratch()}`,
    `SlurmctldPidFile=${join(home, 'controller.pid')}`,
    `SlurmdPidFile=${join(home, 'node.pid')}`,
    'NodeName=node NodeAddr=127.0.0.1 NodeHostname=127.0.0.1 CPUs=2',
    'PartitionName=other Nodes=node Default=YES',
    'PartitionName=chosen Nodes=node',
  ];
  const env = {
    SLURM_CONF: writeFile(join(home, 'slurm.conf'), `${settings.join('\n')}\n`),
    PATH: `${process.env.PATH}:/usr/sbin`,
  };
  const options = { env: { ...process.env, ...env }, cwd: home };
  let log = '';
  const daemons = [['slurmctld'], ['slurmd', '-N', 'node']].map(([name, ...flags]) => {
    const daemon = spawn(name, ['-D', ...flags], options);
    daemon.stderr.on('data', (text) => (log += text));
    return daemon;
  });
  const ask = (name, ...words) =>
    execFileSync(name, words, { ...options, encoding: 'utf8', stdio: 'pipe' }).trim();
  const stop = () => daemons.forEach((daemon) => daemon.kill('SIGKILL'));
  try {
    await vi.waitFor(() => expect(ask('sinfo', '-h', '-p', 'chosen', '-o', '%t')).toBe('idle'), {
      timeout: 60_000,
      interval: 200,
    });
  } catch {
    stop();
    throw new Error(`Slurm did not start:\n${log}`);
  }
  return { env, ask, stop, log: () => log };
}
