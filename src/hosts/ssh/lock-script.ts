import { shellQuote as q } from '../../base/text.js';

/**
 * Without flock(1), a symlink to the holder's pid is the lock. One whose holder has died is removed under a lock of
 * the same kind, or two that find it together could each remove the other's new one.
 */
const LINK_LOCK = `is_abandoned() {
  [ -L "$1" ] && { quietly readlink "$1" || quietly ls -ldn "$1"; } || return 1
  quietly kill -0 "\${said##* }" && return 1
  case $said in *ermitted*) false ;; esac
}
take() {
  if is_abandoned "$1" && take "$1.stale"; then
    if is_abandoned "$1"; then rm -f "$1"; fi
    rm -f "$1.stale"
  fi
  quietly ln -s $$ "$1" && return
  case $said in *' exists'*) return 1 ;; esac
  printf '%s\\n' "$said" >&2; exit 1
}`;

/** Prints `locked`, and holds the lock until its input ends. If another has the lock, it ends without a word. */
export const lockScript = (path: string): string => `lock=${q(path)}
  ${LINK_LOCK}
  if quietly command -v flock; then exec 9>>"$lock"; flock -n 9 || exit 0
  else take "$lock.pid" || exit 0; trap 'rm -f "$lock.pid"' EXIT; trap exit HUP PIPE TERM
  fi
  echo locked; read -r line || :`;
