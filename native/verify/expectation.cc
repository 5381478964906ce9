#include "verify/expectation.h"

#include "stream/writer.h"

namespace snapferry {
namespace {

// Numbers are little-endian, and a text is a u32 length and its bytes.
class FieldWriter {
 public:
  template <typename Number>
  void operator()(Number number) {
    append(raw_, number);
  }
  void operator()(const std::string& text) {
    append(raw_, static_cast<uint32_t>(text.size()));
    raw_ += text;
  }

  std::string finish() {
    store(raw_.data(), static_cast<uint32_t>(raw_.size() - kCommandHeaderSize));
    store(raw_.data() + 4, CommandType::kExpectation);
    sealCommand(raw_.data());
    return std::move(raw_);
  }

 private:
  std::string raw_ = std::string(kCommandHeaderSize, '\0');
};

[[noreturn]] void badExpectation() {
  throw Error(codes::kCorrupt, "the stream is corrupt: it has a malformed description of a file to verify");
}

class FieldReader {
 public:
  explicit FieldReader(Bytes raw) : rest_(raw.substr(kCommandHeaderSize)) {}

  template <typename Number>
  void operator()(Number& number) {
    number = load<Number>(take(sizeof number).data());
  }
  void operator()(std::string& text) { text = take(load<uint32_t>(take(sizeof(uint32_t)).data())); }

  bool atEnd() const { return rest_.empty(); }

 private:
  Bytes take(size_t size) {
    if (size > rest_.size()) badExpectation();
    return std::exchange(rest_, rest_.substr(size)).substr(0, size);
  }

  Bytes rest_;
};

// The fields in their order on the wire. The xattrs follow, each as a name and a value.
template <typename Self, typename Visit>
void forEachField(Self& self, Visit& visit) {
  auto& facts = self.facts;
  const auto all = [&](auto&... fields) { (visit(fields), ...); };
  all(self.kind, self.path, self.sameAs, self.range.start, self.range.end, self.digest, facts.mode, facts.owner,
      facts.group, facts.size, facts.links, facts.device, facts.modified.first, facts.modified.second,
      facts.linkTarget);
}

}  // namespace

std::string Expectation::encode() const {
  FieldWriter write;
  forEachField(*this, write);
  for (const auto& [name, value] : facts.xattrs) {
    write(name);
    write(value);
  }
  return write.finish();
}

Expectation Expectation::decode(Bytes raw) {
  FieldReader read(raw);
  Expectation expected;
  forEachField(expected, read);
  for (std::string name; !read.atEnd();) {
    read(name);
    read(expected.facts.xattrs[name]);
  }
  const FileRange& range = expected.range;
  if (expected.kind < Kind::kEntry || expected.kind > Kind::kLast || range.start > range.end || range.end > INT64_MAX)
    badExpectation();
  return expected;
}

}  // namespace snapferry
