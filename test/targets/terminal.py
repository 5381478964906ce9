"""terminal.py ANSWER COMMAND...: runs it at a terminal, answers each prompt, and prints their number and the exit status."""
import os, pty, re, sys, termios, time

pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[2], sys.argv[2:])
asked, heard = 0, b''
try:
    while data := os.read(terminal, 4096):
        sys.stderr.buffer.write(data)
        heard += data
        if re.search(rb'(?i)(enter|confirm) [^\n]*passphrase[^\n]*: $|\nPassphrase: $', heard):
            # What is typed before the echo is off may be thrown away.
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, sys.argv[1].encode() + b'\n')
            asked, heard = asked + 1, b''
except OSError:
    pass
print(asked, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
