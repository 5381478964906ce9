#include "addon/glue.h"

#include <memory>
#include <thread>

namespace snapferry::addon {
namespace {

Napi::Error toJavaScript(Napi::Env env, const Error& error) {
  Napi::Error converted = Napi::Error::New(env, error.what());
  converted.Set("code", error.code());
  converted.Set("errno", Napi::Number::New(env, error.number()));
  return converted;
}

std::string toText(const Napi::Value& value) {
  if (!value.IsBuffer()) return value.As<Napi::String>().Utf8Value();
  const auto buffer = value.As<Napi::Buffer<char>>();
  return {buffer.Data(), buffer.Length()};
}

struct Task {
  explicit Task(Napi::Env env) : deferred(env) {}

  std::shared_ptr<TaskContext> context = std::make_shared<TaskContext>();
  Napi::Promise::Deferred deferred;
  Outcome outcome;
  std::optional<Error> failure;
  std::thread thread;
};

void settle(Napi::Env env, Task& task) {
  if (task.failure) return task.deferred.Reject(toJavaScript(env, *task.failure).Value());
  task.deferred.Resolve(task.outcome ? task.outcome(env) : env.Undefined());
}

}  // namespace

Fields::Fields(const Napi::Value& object) : object_(object.As<Napi::Object>()) {}

bool Fields::has(const char* key) const {
  const Napi::Value value = object_.Get(key);
  return !value.IsUndefined() && !value.IsNull();
}

bool Fields::flag(const char* key) const { return object_.Get(key).ToBoolean(); }

int Fields::integer(const char* key, int fallback) const {
  return has(key) ? object_.Get(key).As<Napi::Number>().Int32Value() : fallback;
}

uint64_t Fields::u64(const char* key, uint64_t fallback) const {
  if (!has(key)) return fallback;
  const Napi::Value value = object_.Get(key);
  bool lossless = true;
  return value.IsBigInt() ? value.As<Napi::BigInt>().Uint64Value(&lossless)
                          : static_cast<uint64_t>(value.As<Napi::Number>().Int64Value());
}

std::string Fields::text(const char* key) const { return has(key) ? toText(object_.Get(key)) : std::string(); }

Uuid Fields::uuid(const char* key) const {
  Uuid uuid;
  text(key).copy(uuid.raw.data(), uuid.raw.size());
  return uuid;
}

Fields Fields::object(const char* key) const { return Fields(object_.Get(key)); }

std::vector<Napi::Value> Fields::items(const char* key) const {
  std::vector<Napi::Value> values;
  if (!has(key)) return values;
  const auto array = object_.Get(key).As<Napi::Array>();
  for (uint32_t i = 0; i < array.Length(); ++i) values.push_back(array.Get(i));
  return values;
}

std::vector<int> Fields::integers(const char* key) const {
  std::vector<int> values;
  for (const Napi::Value& item : items(key)) values.push_back(item.As<Napi::Number>().Int32Value());
  return values;
}

std::vector<std::string> Fields::texts(const char* key) const {
  std::vector<std::string> values;
  for (const Napi::Value& item : items(key)) values.push_back(toText(item));
  return values;
}

std::vector<Fields> Fields::objects(const char* key) const {
  std::vector<Fields> values;
  for (const Napi::Value& item : items(key)) values.emplace_back(item);
  return values;
}

Record::Record(Napi::Env env) : object_(Napi::Object::New(env)) {}

Record& Record::value(const char* key, Napi::Value value) {
  object_.Set(key, value);
  return *this;
}

Record& Record::flag(const char* key, bool value) { return this->value(key, Napi::Boolean::New(object_.Env(), value)); }

Record& Record::number(const char* key, uint64_t value) {
  return this->value(key, Napi::Number::New(object_.Env(), static_cast<double>(value)));
}

Record& Record::bigint(const char* key, uint64_t value) {
  return this->value(key, Napi::BigInt::New(object_.Env(), value));
}

Record& Record::text(const char* key, const std::string& value) {
  return this->value(key, Napi::String::New(object_.Env(), value));
}

Record& Record::path(const char* key, Bytes value) {
  return this->value(key, Napi::Buffer<char>::Copy(object_.Env(), value.data(), value.size()));
}

Record& Record::uuid(const char* key, const Uuid& value) {
  return value.isNull() ? this->value(key, object_.Env().Null()) : text(key, value.text());
}

Record& Record::time(const char* key, Timestamp value) {
  return text(key, std::to_string(value.first) + "." + std::to_string(1'000'000'000 + value.second).substr(1));
}

Record& Record::error(const char* key, const std::optional<Error>& value) {
  return value ? this->value(key, toJavaScript(object_.Env(), *value).Value()) : *this;
}

Napi::Value bigintArray(Napi::Env env, const std::vector<uint64_t>& numbers) {
  return arrayOf(env, numbers, [&](uint64_t number) { return Napi::BigInt::New(env, number); });
}

Napi::Value textArray(Napi::Env env, const std::vector<std::string>& texts) {
  return arrayOf(env, texts, [&](const std::string& text) { return Napi::String::New(env, text); });
}

Napi::Value pathArray(Napi::Env env, const std::vector<std::string>& paths) {
  return arrayOf(env, paths,
                 [&](const std::string& path) { return Napi::Buffer<char>::Copy(env, path.data(), path.size()); });
}

void define(Napi::Object exports, const char* name, Function function) {
  const auto call = [function](const Napi::CallbackInfo& info) {
    Napi::Value result;
    const std::optional<Error> failure = attempt([&] { result = function(info.Env(), Fields(info[0])); });
    if (failure) throw toJavaScript(info.Env(), *failure);
    return result;
  };
  exports.Set(name, Napi::Function::New(exports.Env(), call, name));
}

Napi::Value startTask(Napi::Env env, std::function<Outcome(TaskContext&)> work) {
  const auto task = std::make_shared<Task>(env);
  // The finalizer also runs when the environment is torn down with the task still going.
  const auto finalize = [task](Napi::Env) {
    task->context->cancel.request();
    if (task->thread.joinable()) task->thread.join();
  };
  const auto notifier = Napi::ThreadSafeFunction::New(env, Napi::Function(), "snapferry", 0, 1, finalize);
  const std::optional<Error> notStarted = attempt([&] {
    task->thread = std::thread([raw = task.get(), notifier, work = std::move(work)] {
      raw->failure = attempt([&] { raw->outcome = work(*raw->context); });
      const napi_status queued = notifier.BlockingCall([raw](Napi::Env callEnv, Napi::Function) {
        // Settling fails only while the environment goes away, when nobody waits any more.
        if (callEnv != nullptr) attempt([&] { settle(callEnv, *raw); });
      });
      if (queued == napi_ok) notifier.Release();
    });
  });
  if (notStarted) {
    notifier.Release();
    throw Error(*notStarted);
  }
  const std::shared_ptr<TaskContext> context = task->context;
  const std::weak_ptr<TaskContext> watched = context;
  const auto cancel = [watched](const Napi::CallbackInfo&) {
    if (const auto live = watched.lock()) live->cancel.request();
  };
  const auto progress = [watched](const Napi::CallbackInfo& info) {
    const auto live = watched.lock();
    return Napi::Number::New(info.Env(), live ? static_cast<double>(live->progress) : 0);
  };
  return Record(env)
      .value("done", task->deferred.Promise())
      .value("cancel", Napi::Function::New(env, cancel))
      .value("progress", Napi::Function::New(env, progress));
}

Napi::Value inBackground(Napi::Env env, std::function<void()> work) {
  return startTask(env, [work = std::move(work)](TaskContext&) {
    work();
    return Outcome();
  });
}

}  // namespace snapferry::addon
