#pragma once

#include <sys/stat.h>
#include <sys/types.h>

#include <cstdint>
#include <ctime>

// File times with 64 bits on every processor. On a 32-bit one, glibc has them only from 2.34 on, so nothing else may
// use its struct stat or timespec. The functions return as the system calls do: -1 and errno on failure.
namespace snapferry {

// Laid out as the kernel's 64-bit timespec.
struct FileTime {
  int64_t tv_sec;
  int64_t tv_nsec;
};

struct Stat {
  dev_t st_dev;
  ino_t st_ino;
  mode_t st_mode;
  nlink_t st_nlink;
  uid_t st_uid;
  gid_t st_gid;
  dev_t st_rdev;
  off_t st_size;
  blksize_t st_blksize;
  blkcnt_t st_blocks;
  FileTime st_atim;
  FileTime st_mtim;
  FileTime st_ctim;
};

// As fstatat.
int readStatus(int directory, const char* name, Stat* status, int flags);
// As utimensat, which follows no symlink here. With a null `name`, as futimens.
int writeTimes(int directory, const char* name, FileTime accessed, FileTime modified);
// As localtime_r. False if this glibc cannot express the date.
bool localDate(int64_t seconds, tm& fields);

}  // namespace snapferry
