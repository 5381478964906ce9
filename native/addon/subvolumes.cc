#include "addon/glue.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/snapshots/listing.h"
#include "btrfs/snapshots/seal.h"
#include "receiver/staging.h"

namespace snapferry::addon {
namespace {

Record describe(Napi::Env env, const SubvolumeInfo& info) {
  return Record(env)
      .bigint("id", info.id)
      .uuid("uuid", info.uuid)
      .uuid("parentUuid", info.parentUuid)
      .uuid("receivedUuid", info.receivedUuid)
      .bigint("generation", info.generation)
      .bigint("ctransid", info.ctransid)
      .bigint("otransid", info.otransid)
      .bigint("stransid", info.stransid)
      .number("createdAt", static_cast<uint64_t>(info.createdAt.first))
      .flag("readOnly", info.readOnly);
}

// Without `changedSinceSeal` where finding out would cost anything. See `checkSeal`.
Napi::Value describeAll(Napi::Env env, const std::vector<NamedSubvolume>& subvolumes) {
  return arrayOf(env, subvolumes, [&](const NamedSubvolume& subvolume) {
    const SubvolumeInfo& info = subvolume.info;
    Record record = describe(env, info).text("name", subvolume.path);
    if (info.ctransid == info.sealedGeneration()) record.flag("changedSinceSeal", false);
    return record;
  });
}

void defineQueries(Napi::Object exports) {
  define(exports, "subvolumeInfo", [](Napi::Env env, const Fields& in) -> Napi::Value {
    const int fd = in.integer("fd");
    const SubvolumeInfo info = subvolumeInfo(fd);
    return describe(env, info).flag("changedSinceSeal", changedSinceSeal(fd, info));
  });
  define(exports, "checkSeal", [](Napi::Env env, const Fields& in) -> Napi::Value {
    const int fd = in.integer("fd");
    std::optional<SubvolumeInfo> info;
    // Without root it cannot be looked at, and so counts as changed.
    attempt([&] { info = subvolumeInfoById(fd, in.u64("id")); });
    const SealCheck found = info ? checkSeal(fd, *info) : SealCheck{true};
    return Record(env).flag("changed", found.changed).number("inodes", found.inodes);
  });
  define(exports, "subvolumesIn", [](Napi::Env env, const Fields& in) {
    const int fd = in.integer("fd");
    return describeAll(env, subvolumesIn(fd));
  });
  define(exports, "nestedSubvolumes", [](Napi::Env env, const Fields& in) {
    const int fd = in.integer("fd");
    return describeAll(env, subvolumesNestedIn(fd, in.has("id") ? in.u64("id") : subvolumeId(fd)));
  });
  define(exports, "subvolumePath", [](Napi::Env env, const Fields& in) -> Napi::Value {
    const std::optional<std::string> path = subvolumePath(in.integer("fd"), in.u64("id"));
    return path ? Napi::Value(Napi::String::New(env, *path)) : env.Undefined();
  });
  define(exports, "filesystemInfo", [](Napi::Env env, const Fields& in) -> Napi::Value {
    if (!isBtrfs(in.integer("fd")) || isPlaceholder(in.integer("fd"))) return env.Undefined();
    const FilesystemInfo info = filesystemInfo(in.integer("fd"));
    return Record(env)
        .uuid("uuid", info.uuid)
        .number("nodeSize", info.nodeSize)
        .number("sectorSize", info.sectorSize)
        .number("checksumSize", info.checksumSize);
  });
}

void defineChanges(Napi::Object exports) {
  define(exports, "createSubvolume", [](Napi::Env env, const Fields& in) {
    return inBackground(
        env, [directory = in.integer("directory"), name = in.text("name")] { createSubvolume(directory, name); });
  });
  define(exports, "createSnapshot", [](Napi::Env env, const Fields& in) {
    return inBackground(env,
                        [source = in.integer("source"), directory = in.integer("directory"), name = in.text("name"),
                         readOnly = in.flag("readOnly")] { createSnapshot(source, directory, name, readOnly); });
  });
  define(exports, "deleteSubvolume", [](Napi::Env env, const Fields& in) {
    return inBackground(
        env, [directory = in.integer("directory"), name = in.text("name")] { discardSubvolume(directory, name); });
  });
  define(exports, "setReadOnly", [](Napi::Env env, const Fields& in) {
    return inBackground(env, [fd = in.integer("fd"), readOnly = in.flag("readOnly")] { setReadOnly(fd, readOnly); });
  });
  define(exports, "markReceived", [](Napi::Env env, const Fields& in) {
    Uuid uuid;
    in.text("uuid").copy(uuid.raw.data(), uuid.raw.size());
    return inBackground(
        env, [fd = in.integer("fd"), uuid, ctransid = in.u64("ctransid")] { markReceived(fd, uuid, ctransid); });
  });
  define(exports, "sweepUnfinished", [](Napi::Env env, const Fields& in) {
    return inBackground(env, [fd = in.integer("fd")] { sweepUnfinished(fd); });
  });
  define(exports, "flush", [](Napi::Env env, const Fields& in) {
    return inBackground(env, [fd = in.integer("fd")] { flushFilesystem(fd); });
  });
}

}  // namespace

void defineSubvolumes(Napi::Object exports) {
  defineQueries(exports);
  defineChanges(exports);
}

}  // namespace snapferry::addon
