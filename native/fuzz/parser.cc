#include "analysis/search/stream_tree.h"
#include "salvage/resync.h"
#include "stream/describe.h"
#include "test/support.h"
#include "transfer/mender.h"

namespace snapferry {
namespace {

// No mutation would get past a checksum.
std::string withRightChecksums(std::string stream) {
  for (size_t at = kStreamHeaderSize; at + kCommandHeaderSize <= stream.size();) {
    const size_t size = commandSize(&stream[at]);
    if (size > stream.size() - at) break;
    store(&stream[at + 6], commandChecksum(Bytes(stream).substr(at, size)));
    at += size;
  }
  return stream;
}

class Reparser final : public Sink {
 public:
  void consume(const Block& block) override {
    block.forEach([](const Command& command) {
      if (commandChecksum(command.raw()) != storedChecksum(command.raw().data())) std::abort();
    });
  }
};

void parse(Bytes input) {
  test::StringInput pieces(withRightChecksums(std::string(input)), 1 + input.size() % 97);
  StreamReader reader(pieces, input.size() % 2 == 0);
  CommandDescriber describer;
  Reparser reparser;
  Mender mender(reparser, {});
  while (const std::optional<Block> block = reader.next()) {
    block->forEach([&](const Command& command) { attempt([&] { describer.describe(command); }); });
    mender.consume(*block);
  }
}

// What an archive goes through, whole or damaged, when it is searched or salvaged.
void followNames(Bytes input) {
  std::string stream = withRightChecksums(std::string(input));
  if (!stream.empty() && input.size() % 3 == 0) stream[stream.size() / 2] ^= 1;
  test::StringInput pieces(stream, 1 + input.size() % 97);
  ResyncingReader reader(pieces);
  StreamTree tree;
  while (const std::optional<Block> block = reader.next()) {
    Reparser().consume(*block);
    block->forEach([&](const Command& command) { attempt([&] { tree.follow(command); }); });
  }
  tree.forEach([](const std::string& /*directory*/, const std::string& /*name*/, const FileVersion& /*version*/) {});
}

}  // namespace
}  // namespace snapferry

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  snapferry::attempt([&] { snapferry::parse({data, size}); });
  snapferry::attempt([&] { snapferry::followNames({data, size}); });
  return 0;
}
