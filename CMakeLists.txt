# The development build. cmake-js adds the addon; plain CMake builds the native tests alone.
cmake_minimum_required(VERSION 3.18)
project(snapferry CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)
set(SNAPFERRY_SANITIZE "" CACHE STRING "A list for -fsanitize=, such as address,undefined")

add_compile_definitions(_FILE_OFFSET_BITS=64 _TIME_BITS=64)
add_compile_options(-Wall -Wextra -Werror -Wno-psabi)
if(SNAPFERRY_SANITIZE)
  add_compile_options(-fsanitize=${SNAPFERRY_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer -g1)
  add_link_options(-fsanitize=${SNAPFERRY_SANITIZE})
endif()

find_package(Threads REQUIRED)

file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS native/*.cc)
list(FILTER core_sources EXCLUDE REGEX "/native/(addon|test|fuzz)/")
add_library(core STATIC ${core_sources})
target_include_directories(core PUBLIC native)
target_link_libraries(core PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

file(GLOB test_sources CONFIGURE_DEPENDS native/test/*.cc)
add_executable(native-tests ${test_sources})
target_link_libraries(native-tests PRIVATE core)

if(CMAKE_JS_INC)
  file(GLOB addon_sources CONFIGURE_DEPENDS native/addon/*.cc)
  add_library(snapferry MODULE ${addon_sources})
  set_target_properties(snapferry PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(snapferry SYSTEM PRIVATE ${CMAKE_JS_INC})
  target_compile_definitions(snapferry PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS)
  target_link_libraries(snapferry PRIVATE core)
  if(SNAPFERRY_SANITIZE)
    # Node exports uninstrumented copies of inline library code. In them TSan cannot see shared_ptr's atomic count.
    target_link_options(snapferry PRIVATE LINKER:-Bsymbolic-functions)
  endif()
endif()

# With clang, and fuzzer-no-link among the sanitizers.
if(SNAPFERRY_SANITIZE MATCHES fuzzer)
  foreach(name parser receiver lzo superblock)
    add_executable(fuzz-${name} native/fuzz/${name}.cc)
    target_link_libraries(fuzz-${name} PRIVATE core -fsanitize=fuzzer)
  endforeach()
endif()
