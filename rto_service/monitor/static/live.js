// Keeps one loop's charts up to date. Their data has its own request, so a slow link never delays the state.
import { getPlots } from "./api.js";
import { Plots } from "./plots.js";

const PAUSE = 400; // milliseconds between requests

export class LivePlots {
  constructor(root) {
    this.charts = new Plots(root);
  }

  follow({ loop, version, now }, span) {
    if (loop?.name !== this.loop?.name) {
      this.charts.clear();
      this.plots = this.fetched = null;
    }
    const wasRunning = this.loop?.running;
    this.loop = loop;
    if (!loop) return;
    const wanted = `${version} ${span}`;
    if (wanted !== this.fetched) this.fetch(loop.name, span, wanted);
    const movedAPixel = wanted === this.fetched && Math.abs(now - this.now) > (now - (this.plots.start ?? 0)) / 500;
    if (this.plots && (movedAPixel || loop.running !== wasRunning)) this.draw(now);
  }

  async fetch(name, span, wanted) {
    if (this.busy) return;
    this.busy = true;
    const answer = await getPlots(name, span).catch(() => null); // the state's request reports the fault
    setTimeout(() => (this.busy = false), PAUSE);
    if (!answer || name !== this.loop?.name) return;
    [this.plots, this.fetched] = [answer.plots, wanted];
    this.draw(answer.now);
  }

  draw(now) {
    this.now = now;
    this.charts.show(this.plots, now, this.loop.running);
  }
}
