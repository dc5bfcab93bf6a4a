export const supportedVersions = ['kDraft1', 'kDraft2']
