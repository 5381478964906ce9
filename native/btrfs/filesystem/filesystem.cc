#include "btrfs/filesystem/filesystem.h"

#include <fstream>

#include "base/error.h"
#include "base/fd.h"
#include "btrfs/abi.h"
#include "btrfs/subvolume.h"

namespace snapferry {

FilesystemInfo filesystemInfo(int fd) {
  // The checksum fields lie in what older headers call reserved space.
  constexpr size_t kChecksumSizeAt = 46;
  constexpr size_t kFlagsAt = 48;
  constexpr uint64_t kWantChecksumInfo = 1;
  btrfs_ioctl_fs_info_args args{};
  char* raw = reinterpret_cast<char*>(&args);
  store(raw + kFlagsAt, kWantChecksumInfo);
  check(::ioctl(fd, BTRFS_IOC_FS_INFO, &args), "describe the filesystem");
  const auto checksumSize = load<uint16_t>(raw + kChecksumSizeAt);
  return {Uuid::from(args.fsid), args.nodesize, args.sectorsize, checksumSize == 0 ? 4U : checksumSize, args.max_id};
}

bool hasToSeek(int fd) {
  const auto lineOf = [](const std::string& file, const std::string& start) {
    std::ifstream lines(file);
    std::string line;
    while (std::getline(lines, line) && !startsWith(line, start)) {
    }
    return lines ? line.substr(start.size()) : std::string();
  };
  const std::string id = lineOf("/proc/self/fdinfo/" + std::to_string(fd), "mnt_id:\t");
  const std::string mount = lineOf("/proc/self/mountinfo", id + " ");
  if (mount.empty()) return false;
  // The filesystem's own options come last, and the subvolume's path, which can hold anything, ends them.
  const std::string options = mount.substr(mount.rfind(' '));
  return options.substr(0, options.find(",subvol")).find(",ssd") == std::string::npos;
}

void flushFilesystem(int fd) {
  check(::syncfs(fd), "flush the data to disk");
  // syncfs says nothing of a filesystem that an error has made read-only, nor before Linux 5.17 of a failed commit.
  if (isBtrfs(fd)) check(::ioctl(fd, BTRFS_IOC_SYNC, nullptr), "flush the data to disk");
}

uint32_t kernelStreamVersion() {
  const Fd file(::open("/sys/fs/btrfs/features/send_stream_version", O_RDONLY | O_CLOEXEC));
  char digit = 0;
  const bool known = file && ::read(file.get(), &digit, 1) == 1 && digit >= '1' && digit <= '9';
  return known ? static_cast<uint32_t>(digit - '0') : 1;
}

}  // namespace snapferry
