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

// As one array of numbers and one text, since setting properties through Node-API would be most of a long listing's
// time. src/native/subvolumes.ts takes them apart.
Napi::Value describeAll(Napi::Env env, const std::vector<NamedSubvolume>& subvolumes) {
  constexpr size_t kNumbersEach = 7;
  Napi::BigUint64Array numbers = Napi::BigUint64Array::New(env, subvolumes.size() * kNumbersEach);
  std::string texts;
  size_t at = 0;
  for (const auto& [path, info] : subvolumes) {
    const uint64_t flags = (info.readOnly ? 1U : 0U) | (info.ctransid == info.sealedGeneration() ? 2U : 0U);
    const auto createdAt = static_cast<uint64_t>(info.createdAt.first);
    for (const uint64_t number :
         {info.id, info.generation, info.ctransid, info.otransid, info.stransid, createdAt, flags})
      numbers[at++] = number;
    for (const Uuid& uuid : {info.uuid, info.parentUuid, info.receivedUuid})
      texts.append(uuid.isNull() ? "" : uuid.text()).push_back('\0');
    texts.append(path).push_back('\0');
  }
  return Record(env).value("numbers", numbers).text("texts", texts);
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
    return inBackground(env, [source = in.integer("source"), directory = in.integer("directory"),
                              name = in.text("name"), readOnly = in.flag("readOnly"), qgroup = in.u64("qgroup")] {
      createSnapshot(source, directory, name, readOnly, qgroup);
    });
  });
  define(exports, "deleteSubvolume", [](Napi::Env env, const Fields& in) {
    return inBackground(
        env, [directory = in.integer("directory"), name = in.text("name")] { discardSubvolume(directory, name); });
  });
  define(exports, "setReadOnly", [](Napi::Env env, const Fields& in) {
    return inBackground(env, [fd = in.integer("fd"), readOnly = in.flag("readOnly")] { setReadOnly(fd, readOnly); });
  });
  define(exports, "markReceived", [](Napi::Env env, const Fields& in) {
    return inBackground(env, [fd = in.integer("fd"), uuid = in.uuid("uuid"), ctransid = in.u64("ctransid")] {
      markReceived(fd, uuid, ctransid);
    });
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
