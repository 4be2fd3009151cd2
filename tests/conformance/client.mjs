// client.mjs URL [ID...]: runs the suite's tests for proxies, or the named ones, and prints their outcomes as JSON.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'

const [url, ...only] = process.argv.slice(2)
const load = path => import(`${process.env.SUITE}/${path}`)
const isCurrent = existsSync(`${process.env.SUITE}/test-engine`)
const { runTests, getResults } = await load(`${isCurrent ? 'test-engine/' : ''}client/runner.mjs`)

// The same groups as the suite's own command line runs.
const groups = [...(await load('tests/index.mjs')).default]
if (!isCurrent) groups.push((await load('tests/surrogate-control.mjs')).default)
const tests = groups.flatMap(group => group.tests).filter(test => only.length === 0 || only.includes(test.id))
// Tests mostly wait, so more of them run at once than the suite's own 25.
if (isCurrent) await runTests([{ tests }], false, url, 75)
else await runTests([{ tests }], createRequire(`${process.env.SUITE}/`)('node-fetch'), false, url)

const results = getResults()
const outcome = ({ id, kind = 'required', depends_on = [] }) =>
  [id, { kind, depends_on, failure: results[id] === true ? null : results[id].join(': ') }]
console.log(JSON.stringify(Object.fromEntries(tests.filter(test => test.id in results).map(outcome))))
