// Stands in for `debug`, the logger that the ponyfill imports.
export default () => () => {}
