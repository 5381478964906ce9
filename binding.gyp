{
  "targets": [
    {
      "target_name": "snapferry",
      "sources": ["<!@(sh native/units)"],
      "include_dirs": ["native", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "_FILE_OFFSET_BITS=64", "_TIME_BITS=64"],
      "cflags!": ["-fno-exceptions", "-O3"],
      "cflags_cc!": ["-fno-exceptions", "-fno-rtti", "-O3"],
      "cflags_cc": ["-std=gnu++17", "-O2", "-fexceptions", "-fvisibility=hidden", "-Wno-psabi"],
      "libraries": ["-ldl"]
    }
  ]
}
