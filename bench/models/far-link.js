// Relays a loopback port to another with a delay each way. It loses nothing, and has no limit on bandwidth.
// usage: node far-link.js LISTEN_PORT TO_PORT ONE_WAY_MS
import { connect, createServer } from 'node:net';

const [listen, to, delay] = process.argv.slice(2).map(Number);

function relay(from, into) {
  from.setNoDelay(true);
  from.on('data', (data) => setTimeout(() => into.write(data), delay));
  from.on('close', () => setTimeout(() => into.end(), delay));
  from.on('error', () => {});
}

createServer((near) => {
  const far = connect(to, '127.0.0.1');
  relay(near, far);
  relay(far, near);
}).listen(listen, '127.0.0.1', () => console.log('listening'));
