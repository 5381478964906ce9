#pragma once

#include "addon/glue.h"
#include "salvage/salvager.h"

namespace snapferry::addon {

inline Gap readGap(const Fields& in) { return {in.text("path"), {in.u64("start"), in.u64("end")}}; }

inline std::vector<Gap> readGaps(const Fields& in, const char* key) {
  std::vector<Gap> gaps;
  for (const Fields& each : in.objects(key)) gaps.push_back(readGap(each));
  return gaps;
}

inline Record describeRange(Napi::Env env, FileRange range) {
  return Record(env).number("start", range.start).number("end", range.end);
}

}  // namespace snapferry::addon
