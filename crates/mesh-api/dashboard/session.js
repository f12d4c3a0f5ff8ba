// Requests to the node under one token. Paths are relative, so that a proxy may put the node under a prefix.

const TIMEOUT = 20_000;

// With the API's `status` and `code`, if the node answered.
class Problem extends Error {
  constructor({ status, code, detail }) {
    super(detail);
    Object.assign(this, { status, code });
  }
}

export class Session {
  #token;
  #refused;
  #ending = new AbortController();
  // The node's clock less this one.
  skew = 0;

  // `refused` is given the problem if the node stops taking the token.
  constructor(token, refused) {
    this.#token = token;
    this.#refused = refused;
  }

  get signal() {
    return this.#ending.signal;
  }

  end() {
    this.#ending.abort();
  }

  // A response that is a success, or else it throws.
  async send(path, options = {}) {
    const signal = AbortSignal.any([this.signal, AbortSignal.timeout(TIMEOUT)]);
    const headers = { Authorization: `Bearer ${this.#token}` };
    const response = await fetch(path, { ...options, headers, signal, cache: "no-store" }).catch(() => {
      throw new Problem({ detail: "the node does not answer" });
    });
    if (response.ok) return response;
    const { status } = response;
    const problem = new Problem({ status, detail: `the answer was HTTP ${status}`, ...(await response.json().catch(() => null)) });
    if (status === 401 && !this.signal.aborted) this.#refused(problem);
    throw problem;
  }

  async get(path) {
    return (await this.send(path)).json();
  }

  async post(path, body) {
    return (await this.send(path, { method: "POST", body })).json();
  }

  // Gets `path` again and again until the session ends, one request at a time.
  async poll(path, interval, arrived, failed) {
    while (!this.signal.aborted) {
      const outcome = await this.get(path).then(
        (answer) => () => arrived(answer),
        (problem) => () => failed(problem),
      );
      if (!this.signal.aborted) outcome();
      await new Promise((resolve) => setTimeout(resolve, interval));
    }
  }
}
