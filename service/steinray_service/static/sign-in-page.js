import { signIn } from "./api.js";
import { code, field, fill, h } from "./dom.js";
import { form } from "./form.js";

export function signInPage(main, done, expired) {
  // It has no name, so that no browser could put it in a URL.
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const hint = [
    ["It is the value of ", code("STEINRAY_TOKEN"), ", or else it is in the file ", code("token")],
    [" in the service’s data directory, which ", code("--data-dir"), " sets. "],
    [code("steinray serve"), " prints the place when it starts."],
  ];
  const why = "The service no longer accepts your token. It may have been restarted with another. Sign in again.";
  const content = [h("h1", {}, "Sign in"), expired && h("p.notice.unverified", { role: "status" }, why)];
  const enter = () => signIn(token.value.trim()).then(() => void done());
  fill(main, h("div.sign-in", {}, form("Sign in", enter, content, field("Token", token, hint)).element));
  token.focus();
}
