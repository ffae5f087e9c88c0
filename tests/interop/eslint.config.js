import js from '@eslint/js';
import globals from 'globals';

// The paths are from the top of the repository, where `.ci/task lint` runs it.
export default [
  { ignores: ['target'] },
  js.configs.recommended,
  { files: ['crates/**'], languageOptions: { globals: globals.browser } },
  { files: ['tests/interop/**'], languageOptions: { globals: globals.node } },
];
