#include "btrfs/filesystem/qgroup.h"

#include <map>

#include "btrfs/abi.h"
#include "btrfs/tree_search.h"

namespace snapferry {
namespace {

constexpr uint64_t kSimpleMode = 1U << 3;

void readStatus(const TreeItem& item, Quotas& quotas) {
  const auto flags = item.field<uint64_t>(offsetof(btrfs_qgroup_status_item, flags));
  quotas.enabled = (flags & BTRFS_QGROUP_STATUS_FLAG_ON) != 0;
  quotas.simple = (flags & kSimpleMode) != 0;
  quotas.inconsistent = (flags & BTRFS_QGROUP_STATUS_FLAG_INCONSISTENT) != 0;
}

void readLimits(const TreeItem& item, Qgroup& qgroup) {
  const auto flags = item.field<uint64_t>(offsetof(btrfs_qgroup_limit_item, flags));
  if ((flags & BTRFS_QGROUP_LIMIT_MAX_RFER) != 0) {
    qgroup.referencedLimit = item.field<uint64_t>(offsetof(btrfs_qgroup_limit_item, max_rfer));
  }
  if ((flags & BTRFS_QGROUP_LIMIT_MAX_EXCL) != 0) {
    qgroup.exclusiveLimit = item.field<uint64_t>(offsetof(btrfs_qgroup_limit_item, max_excl));
  }
}

}  // namespace

Quotas readQuotas(int fd) {
  Quotas quotas;
  std::map<uint64_t, Qgroup> byId;
  TreeRange range;
  range.tree = BTRFS_QUOTA_TREE_OBJECTID;
  const std::optional<Error> failure = attempt([&] {
    searchTree(fd, range, [&](const TreeItem& item) {
      if (item.key.type == BTRFS_QGROUP_STATUS_KEY) readStatus(item, quotas);
      if (item.key.type == BTRFS_QGROUP_LIMIT_KEY) readLimits(item, byId[item.key.offset]);
      if (item.key.type == BTRFS_QGROUP_INFO_KEY) {
        byId[item.key.offset].referenced = item.field<uint64_t>(offsetof(btrfs_qgroup_info_item, rfer));
        byId[item.key.offset].exclusive = item.field<uint64_t>(offsetof(btrfs_qgroup_info_item, excl));
      }
      // Each relation is stored both ways; a parent has the higher level.
      if (item.key.type == BTRFS_QGROUP_RELATION_KEY && item.key.object < item.key.offset) {
        byId[item.key.object].parents.push_back(item.key.offset);
      }
      return true;
    });
  });
  // Without quotas the tree does not exist.
  if (failure && failure->number() != ENOENT) throw Error(*failure);
  for (auto& [id, qgroup] : byId) {
    qgroup.id = id;
    quotas.qgroups.push_back(std::move(qgroup));
  }
  return quotas;
}

void rescanStaleQuotas(int fd) {
  btrfs_ioctl_quota_rescan_args args{};
  // It is refused while one runs, and for simple quotas, which need none.
  if (readQuotas(fd).inconsistent) ::ioctl(fd, BTRFS_IOC_QUOTA_RESCAN, &args);
}

bool tryRemoveQgroup(int fd, uint64_t id) {
  btrfs_ioctl_qgroup_create_args args{};
  args.qgroupid = id;
  return ::ioctl(fd, BTRFS_IOC_QGROUP_CREATE, &args) == 0;
}

}  // namespace snapferry
