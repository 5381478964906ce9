#include "stream/codecs/zstd.h"

#include "base/library.h"

namespace snapferry {
namespace {

struct Cursor {
  const void* start;
  size_t size;
  size_t position;
};

struct Zstd {
  Library library{"libzstd.so.1", "libzstd1"};
  void* (*createDecoder)() = library.find<void*()>("ZSTD_createDCtx");
  size_t (*freeDecoder)(void*) = library.find<size_t(void*)>("ZSTD_freeDCtx");
  void* (*createEncoder)() = library.find<void*()>("ZSTD_createCCtx");
  size_t (*freeEncoder)(void*) = library.find<size_t(void*)>("ZSTD_freeCCtx");
  using Decode = size_t(void*, void*, size_t, const void*, size_t);
  Decode* decode = library.find<Decode>("ZSTD_decompressDCtx");
  using DecodeSome = size_t(void*, Cursor*, Cursor*);
  DecodeSome* decodeSome = library.find<DecodeSome>("ZSTD_decompressStream");
  using Encode = size_t(void*, void*, size_t, const void*, size_t, int);
  Encode* encode = library.find<Encode>("ZSTD_compressCCtx");
  using FrameSize = size_t(const void*, size_t);
  FrameSize* frameSize = library.find<FrameSize>("ZSTD_findFrameCompressedSize");
  unsigned (*isError)(size_t) = library.find<unsigned(size_t)>("ZSTD_isError");
  const char* (*errorName)(size_t) = library.find<const char*(size_t)>("ZSTD_getErrorName");
};

const Zstd& zstd() {
  static const Zstd loaded;
  return loaded;
}

size_t decoded(size_t result) {
  if (zstd().isError(result) == 0) return result;
  throw Error(codes::kCorrupt, std::string("the stream is corrupt: bad zstd data: ") + zstd().errorName(result));
}

}  // namespace

ZstdDecoder::ZstdDecoder() : context_(zstd().createDecoder(), zstd().freeDecoder) {
  if (!context_) throw std::bad_alloc();
}

size_t ZstdDecoder::decode(Bytes input, char* into, size_t capacity) {
  const size_t frame = decoded(zstd().frameSize(input.data(), input.size()));
  return decoded(zstd().decode(context_.get(), into, capacity, input.data(), frame));
}

size_t ZstdDecoder::decodeSome(Bytes& input, char* into, size_t capacity) {
  Cursor from{input.data(), input.size(), 0};
  Cursor to{into, capacity, 0};
  decoded(zstd().decodeSome(context_.get(), &to, &from));
  input.remove_prefix(from.position);
  return to.position;
}

ZstdEncoder::ZstdEncoder() : context_(zstd().createEncoder(), zstd().freeEncoder) {
  if (!context_) throw std::bad_alloc();
}

size_t ZstdEncoder::encode(Bytes input, char* into, size_t capacity, int level) {
  const size_t size = zstd().encode(context_.get(), into, capacity, input.data(), input.size(), level);
  return zstd().isError(size) != 0 ? 0 : size;
}

}  // namespace snapferry
