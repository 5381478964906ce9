// A 32-bit ARM process often runs on a 64-bit kernel, which takes most btrfs ioctls without translating them.
// Each build therefore checks that its requests and structures are those of a 64-bit one.
#include <linux/fs.h>
#include <sys/types.h>

#include "base/status.h"
#include "btrfs/abi.h"

static_assert(sizeof(off_t) == 8 && sizeof(ino_t) == 8, "build with _FILE_OFFSET_BITS=64");
static_assert(sizeof(snapferry::FileTime) == 16 && offsetof(snapferry::FileTime, tv_nsec) == 8);

#if defined(__x86_64__) || defined(__aarch64__) || defined(__arm__)

// A request's number includes the size of its structure.
static_assert(BTRFS_IOC_DEFAULT_SUBVOL == 0x40089413);
static_assert(BTRFS_IOC_DEV_INFO == 0xd000941e);
static_assert(BTRFS_IOC_FS_INFO == 0x8400941f);
static_assert(BTRFS_IOC_GET_DEV_STATS == 0xc4089434);
static_assert(BTRFS_IOC_GET_SUBVOL_INFO == 0x81f8943c);
static_assert(BTRFS_IOC_INO_LOOKUP == 0xd0009412);
static_assert(BTRFS_IOC_LOGICAL_INO == 0xc0389424);
static_assert(BTRFS_IOC_LOGICAL_INO_V2 == 0xc038943b);
static_assert(BTRFS_IOC_QGROUP_CREATE == 0x4010942a);
static_assert(BTRFS_IOC_RESIZE == 0x50009403);
static_assert(BTRFS_IOC_SEND == 0x40489426);
static_assert(BTRFS_IOC_SET_RECEIVED_SUBVOL == 0xc0c89425);
static_assert(BTRFS_IOC_SNAP_CREATE_V2 == 0x50009417);
static_assert(BTRFS_IOC_SNAP_DESTROY == 0x5000940f);
static_assert(BTRFS_IOC_SPACE_INFO == 0xc0109414);
static_assert(BTRFS_IOC_START_SYNC == 0x80089418);
static_assert(BTRFS_IOC_SUBVOL_CREATE_V2 == 0x50009418);
static_assert(BTRFS_IOC_SUBVOL_SETFLAGS == 0x4008941a);
static_assert(BTRFS_IOC_TREE_SEARCH_V2 == 0xc0709411);
static_assert(BTRFS_IOC_WAIT_SYNC == 0x40089416);
static_assert(FICLONERANGE == 0x4020940d);

// These come after a pointer or a short field, where padding could differ.
static_assert(offsetof(snapferry::abi::SendArgs, parentRoot) == 24);
static_assert(offsetof(snapferry::abi::SendArgs, version) == 40);
static_assert(offsetof(btrfs_ioctl_vol_args_v2, qgroup_inherit) == 32);
static_assert(offsetof(btrfs_ioctl_vol_args_v2, name) == 56);
static_assert(offsetof(btrfs_ioctl_received_subvol_args, flags) == 64);
static_assert(offsetof(btrfs_ioctl_get_subvol_info_args, otime) == 392);

// The kernel does translate these, and knows them by their 32-bit size.
static_assert(snapferry::abi::kEncodedRead == (sizeof(void*) == 8 ? 0x80809440 : 0x80789440));
static_assert(snapferry::abi::kEncodedWrite == (sizeof(void*) == 8 ? 0x40809440 : 0x40789440));
static_assert(offsetof(snapferry::abi::EncodedIoArgs, offset) == 2 * sizeof(void*));

#endif
