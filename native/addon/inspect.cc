#include <dlfcn.h>

#include "addon/glue.h"
#include "btrfs/filesystem/addresses.h"
#include "btrfs/filesystem/superblock.h"
#include "btrfs/inode.h"
#include "btrfs/snapshots/listing.h"

namespace snapferry::addon {
namespace {

Napi::Value describeSuperblock(Napi::Env env, const Fields& in) {
  const Superblock super = parseSuperblock(in.text("block"));
  Record numbers(env);
  for (const SuperblockNumber& number : super.numbers) numbers.bigint(number.name, number.value);
  return Record(env)
      .flag("hasMagic", super.hasMagic)
      .text("checksumName", super.checksumName)
      .text("checksum", hex(super.storedChecksum))
      .flag("checksumMatches", super.checksumMatches())
      .text("filesystemUuid", super.filesystemUuid.text())
      .text("metadataUuid", super.metadataUuid.text())
      .text("deviceUuid", super.deviceUuid.text())
      .path("label", super.label)
      .value("numbers", numbers);
}

Napi::Value resolveInode(Napi::Env env, const Fields& in) {
  const Fd root = openSubvolumeById(in.integer("fd"), in.u64("subvolume"));
  if (!root) throw systemError(errno, "open the subvolume");
  return pathArray(env, inodePaths(root.get(), in.u64("inode")));
}

Napi::Value resolveAddress(Napi::Env env, const Fields& in) {
  return startTask(
      env,
      [fd = in.integer("fd"), address = in.u64("address"), whole = in.flag("wholeExtent")](TaskContext&) -> Outcome {
        return [uses = usesOfAddress(fd, address, whole)](Napi::Env resultEnv) {
          return arrayOf(resultEnv, uses, [&](const ExtentUse& use) {
            return Record(resultEnv)
                .bigint("inode", use.inode)
                .bigint("offset", use.offset)
                .bigint("subvolume", use.subvolume);
          });
        };
      });
}

Napi::Value listDeviceExtents(Napi::Env env, const Fields& in) {
  return arrayOf(env, deviceExtents(in.integer("fd"), in.u64("device")), [&](const DeviceExtent& extent) {
    return Record(env).number("start", extent.start).number("length", extent.length);
  });
}

Napi::Value canLoadLibrary(Napi::Env env, const Fields& in) {
  void* handle = ::dlopen(in.text("soname").c_str(), RTLD_LAZY | RTLD_LOCAL);
  if (handle != nullptr) ::dlclose(handle);
  return Napi::Boolean::New(env, handle != nullptr);
}

}  // namespace

void defineInspect(Napi::Object exports) {
  define(exports, "parseSuperblock", describeSuperblock);
  define(exports, "resolveInode", resolveInode);
  define(exports, "resolveAddress", resolveAddress);
  define(exports, "deviceExtents", listDeviceExtents);
  define(exports, "canLoadLibrary", canLoadLibrary);
}

}  // namespace snapferry::addon
