import js from "@eslint/js";
import globals from "globals";

const markupSinks = ["innerHTML", "outerHTML", "insertAdjacentHTML", "write", "setHTMLUnsafe"];

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-restricted-properties": ["error", ...markupSinks.map((property) => ({ property, message: "Text stays text: use dom.js." }))],
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
    },
  },
  {
    // An option of LuCI's forms has a method called write.
    files: ["deploy/openwrt/luci-app-snoopd/**/*.js", "test/testdata/luci/*.js"],
    rules: {
      "no-restricted-properties": ["error", ...markupSinks.map((property) => (property === "write" ? { object: "document", property } : { property }))],
    },
  },
  {
    // LuCI runs a file as the body of a function, with the modules that it requires as arguments.
    files: ["deploy/openwrt/luci-app-snoopd/**/*.js"],
    languageOptions: {
      sourceType: "script",
      parserOptions: { ecmaFeatures: { globalReturn: true } },
      globals: Object.fromEntries(["_", "E", "L", "dom", "form", "poll", "rpc", "uci", "view"].map((name) => [name, "readonly"])),
    },
    rules: {
      "no-restricted-syntax": [
        "error",
        ...[
          "CallExpression[callee.name='E']:not([arguments.0.type='Literal'][arguments.1.type='ObjectExpression'][arguments.2.type='ArrayExpression'])",
          "CallExpression[callee.object.name='dom']:not([arguments.1.type='ArrayExpression'])",
        ].map((selector) => ({ selector, message: "LuCI reads a bare string as HTML: give the children as an array." })),
      ],
    },
  },
];
