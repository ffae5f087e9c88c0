// Runs one half of the http-cache-tests package: `server PORT` on loopback, or `client URL`, which prints
// each test's kind and result as JSON.

import net from 'node:net';

const [role, where] = process.argv.slice(2);

if (role === 'server') {
  // The package's server would listen on every address.
  const { listen } = net.Server.prototype;
  net.Server.prototype.listen = function (port) {
    return listen.call(this, port, '127.0.0.1');
  };
  Object.assign(process.env, { npm_config_protocol: 'http', npm_config_port: where, npm_config_pidfile: 'suite.pid' });
  await import('http-cache-tests/server/server.mjs');
} else {
  const load = async (name) => (await import(name)).default;
  const { getResults, runTests } = await import('http-cache-tests/client/runner.mjs');
  const suites = [...(await load('http-cache-tests/tests/index.mjs')), await load('http-cache-tests/tests/surrogate-control.mjs')];
  await runTests(suites, await load('node-fetch'), false, where);
  const results = getResults();
  const tests = suites.flatMap((suite) => suite.tests).filter((test) => test.id in results);
  const describe = ({ id, kind = 'required', depends_on: needs = [] }) => [id, { kind, needs, result: results[id] }];
  console.log(JSON.stringify(Object.fromEntries(tests.map(describe))));
}
