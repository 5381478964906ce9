export { inspectMinimumSize } from './min-size.js';
export { inspectRootId, resolveInodeNumber, resolveLogical, resolveSubvolumeId } from './resolve.js';
export { inspectSuper, superblockDamage } from './super.js';
export { inspectQgroups, inspectUsage } from './usage.js';
