#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstddef>
#include <cstdio>

#include "addon/glue.h"
#include "btrfs/filesystem/filesystem.h"
#include "stream/codecs/crc32c.h"

namespace snapferry::addon {

void defineSystem(Napi::Object exports) {
  define(exports, "capabilities", [](Napi::Env env, const Fields&) -> Napi::Value {
    return Record(env).number("streamVersion", kernelStreamVersion()).text("crc32c", crc32cImplementation());
  });
  define(exports, "tryLock", [](Napi::Env env, const Fields& in) -> Napi::Value {
    const bool locked = ::flock(in.integer("fd"), (in.flag("shared") ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0;
    // SMB reports a lock that is held as a lack of permission.
    if (!locked && errno != EWOULDBLOCK && errno != EACCES) throw systemError(errno, "take a lock");
    return Napi::Boolean::New(env, locked);
  });
  // Our end is non-blocking, so that a cancelled task is never stuck in it. A child expects its end to block.
  define(exports, "pipe", [](Napi::Env env, const Fields& in) -> Napi::Value {
    Pipe pipe = makePipe();
    const std::string ours = in.text("ours");
    if (ours == "read" || ours == "both") setNonBlocking(pipe.readEnd.get());
    if (ours == "write" || ours == "both") setNonBlocking(pipe.writeEnd.get());
    return Record(env)
        .number("read", static_cast<uint64_t>(pipe.readEnd.release()))
        .number("write", static_cast<uint64_t>(pipe.writeEnd.release()));
  });
  define(exports, "setNonBlocking", [](Napi::Env env, const Fields& in) {
    setNonBlocking(in.integer("fd"));
    return env.Undefined();
  });
  define(exports, "dropCache", [](Napi::Env env, const Fields& in) {
    ::posix_fadvise(in.integer("fd"), 0, 0, POSIX_FADV_DONTNEED);
    return env.Undefined();
  });
  define(exports, "memoryFile", [](Napi::Env env, const Fields&) -> Napi::Value {
    const int fd = ::memfd_create("snapferry", MFD_CLOEXEC);
    if (fd < 0) throw systemError(errno, "make a file in memory");
    return Napi::Number::New(env, fd);
  });
  define(exports, "abstractSocket", [](Napi::Env env, const Fields& in) -> Napi::Value {
    sockaddr_un address{};
    address.sun_family = AF_UNIX;
    const size_t nameBytes = in.text("name").copy(&address.sun_path[1], sizeof address.sun_path - 1);
    const auto size = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + nameBytes);
    const auto* generic = reinterpret_cast<const sockaddr*>(&address);
    Fd fd(::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (fd.get() < 0) return env.Undefined();
    if ((in.flag("bind") ? ::bind(fd.get(), generic, size) : ::connect(fd.get(), generic, size)) != 0) {
      return env.Undefined();
    }
    return Napi::Number::New(env, fd.release());
  });
  define(exports, "rename", [](Napi::Env env, const Fields& in) {
    const std::string to = in.text("to");
    const unsigned flags = in.flag("exchange") ? RENAME_EXCHANGE : RENAME_NOREPLACE;
    check(::renameat2(AT_FDCWD, in.text("from").c_str(), AT_FDCWD, to.c_str(), flags), "move into place", to);
    return env.Undefined();
  });
}

}  // namespace snapferry::addon
