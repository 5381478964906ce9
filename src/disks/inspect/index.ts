export { inspectUsage } from '../../hosts/local/usage.js';
export { inspectMinimumSize } from './min-size.js';
export { inspectQgroups } from './qgroups.js';
export { inspectRootId, resolveInodeNumber, resolveLogical, resolveSubvolumeId } from './resolve.js';
export { inspectSuper, superblockDamage } from './super.js';
