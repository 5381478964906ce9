#include "analysis/search/search.h"

#include "addon/glue.h"
#include "transfer/send/sender.h"

namespace snapferry::addon {
namespace {

using SearchHandle = Napi::External<std::shared_ptr<Search>>;

std::shared_ptr<Search> searchIn(const Fields& in) { return *in.value("handle").As<SearchHandle>().Data(); }

Napi::Value openSearch(Napi::Env env, const Fields& in) {
  auto search = std::make_shared<Search>(Patterns(in.texts("patterns"), in.text("prefix"), in.flag("ignoreCase")),
                                         static_cast<size_t>(in.u64("mostMatches")), ListLimit(in.u64("mostBytes")));
  return SearchHandle::New(env, new std::shared_ptr<Search>(std::move(search)),
                           [](Napi::Env /*env*/, std::shared_ptr<Search>* each) { delete each; });
}

Outcome outcomeOf(SearchResult found) {
  return [result = std::move(found)](Napi::Env env) -> Napi::Value {
    const auto change = [&](const auto& each) {
      Record record(env);
      if (const std::optional<FileVersion>& version = each.second) {
        record.value("status", Record(env)
                                   .number("mode", version->type)
                                   .number("size", version->size)
                                   .time("modified", version->modified));
      }
      return record.path("path", each.first);
    };
    return Record(env)
        .value("changes", arrayOf(env, result.changes, change))
        .value("unreadable", pathArray(env, result.unreadable));
  };
}

}  // namespace

void defineSearch(Napi::Object exports) {
  define(exports, "openSearch", openSearch);
  define(exports, "searchSubvolume", [](Napi::Env env, const Fields& in) {
    return startTask(env, [search = searchIn(in), fd = in.integer("fd"), previous = in.integer("previous")](
                              TaskContext& task) { return outcomeOf(search->inSubvolume(fd, previous, task.cancel)); });
  });
  define(exports, "followStream", [](Napi::Env env, const Fields& in) {
    return startTask(env, [search = searchIn(in), fd = in.integer("fd")](TaskContext& task) {
      PipeInput stream(fd, task.cancel);
      search->follow(stream, task.cancel);
      return Outcome();
    });
  });
  define(exports, "searchStreams", [](Napi::Env env, const Fields& in) {
    return startTask(env, [search = searchIn(in)](TaskContext& /*task*/) { return outcomeOf(search->inStreams()); });
  });
}

}  // namespace snapferry::addon
