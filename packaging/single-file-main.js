// What bin/snapferry.js is to the other packages. This Node is known to be new enough, and to take the cache.
const { getRawAsset } = require('node:sea');
const { pathToFileURL } = require('node:url');
const { Script } = require('node:vm');

const asset = (name) => Buffer.from(getRawAsset(name));
const script = new Script(asset('cli').toString(), { filename: process.execPath, cachedData: asset('cache') });
script.runInThisContext()(require, pathToFileURL(process.execPath).href, () => asset('addon'));
