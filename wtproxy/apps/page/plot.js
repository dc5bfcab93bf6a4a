// A reading, and a line of its recent values.

export const SAMPLE_MS = 250
const SAMPLES = 80
const HEIGHT = 104
const AXIS = 34

function shape(parent, tag, attributes) {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value)
  return parent.appendChild(element)
}

// The least of 1, 2, 4, 6, 8, 10, 20... that holds `value`.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)))
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value)
}

export class Plot {
  #values = []

  constructor(section) {
    this.reading = section.querySelector('.reading b')
    this.svg = shape(section.querySelector('.chart'), 'svg', { 'aria-hidden': true })
    new ResizeObserver(() => this.#draw()).observe(this.svg)
    this.show(null)
  }

  show(value) {
    this.reading.textContent = value === null ? '–' : value.toFixed(value < 100 ? 1 : 0)
  }

  // `null` leaves a gap.
  add(value) {
    this.#values = [...this.#values, value].slice(-SAMPLES)
    this.#draw()
  }

  #draw() {
    const { svg } = this
    const width = svg.clientWidth
    const top = roundUp(Math.max(0, ...this.#values))
    const y = (value) => HEIGHT * (1 - value / top)
    const label = (text, x, y, anchor) => {
      shape(svg, 'text', { x, y, 'text-anchor': anchor }).textContent = text
    }
    svg.replaceChildren()
    for (const value of [0, top / 2, top]) {
      shape(svg, 'path', { class: 'grid', d: `M${AXIS} ${y(value)}H${width}` })
      label(value, AXIS - 8, y(value) + 4, 'end')
    }
    label(`${(SAMPLES * SAMPLE_MS) / 1000} s ago`, AXIS, HEIGHT + 16, 'start')
    label('now', width, HEIGHT + 16, 'end')
    const step = (width - AXIS) / (SAMPLES - 1)
    const runs = [[]]
    this.#values.forEach((value, i, { length }) => {
      if (value === null) runs.push([])
      else runs.at(-1).push([width - (length - 1 - i) * step, y(value)])
    })
    for (const run of runs.filter(({ length }) => length > 1)) {
      const line = `M${run.join('L')}`
      shape(svg, 'path', { class: 'area', d: `${line}V${HEIGHT}H${run[0][0]}Z` })
      shape(svg, 'path', { class: 'line', d: line })
    }
  }
}
