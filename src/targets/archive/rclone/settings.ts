// These go through the environment, where an rclone that is too old for one passes it over.

/** rclone would otherwise try to make the bucket before a write, and read the object's details after it. */
export const ONLY_ADDING = {
  RCLONE_S3_NO_CHECK_BUCKET: 'true',
  RCLONE_S3_NO_HEAD: 'true',
  RCLONE_GCS_NO_CHECK_BUCKET: 'true',
  RCLONE_AZUREBLOB_NO_CHECK_CONTAINER: 'true',
};

/** For the small files that each run reads. The user's own variables for one remote count more than ours for a back end. */
export function defaultClassSettings(): Record<string, string | undefined> {
  const own = Object.keys(process.env).filter((name) =>
    /^RCLONE_CONFIG_.+_(STORAGE_CLASS|ACCESS_TIER|STORAGE_TIER)$/.test(name),
  );
  return {
    ...Object.fromEntries(own.map((name) => [name, undefined])),
    RCLONE_S3_STORAGE_CLASS: '',
    RCLONE_AZUREBLOB_ACCESS_TIER: '',
    RCLONE_OOS_STORAGE_TIER: 'Standard',
  };
}

const PARAMETER = `,\\w+(?:=(?:(?:"[^"]*")+|(?:'[^']*')+|[^,:]*))?`;

/** A remote can also have its class among the parameters before its colon, which count most of all. */
export function inDefaultClass(remote: string): string {
  const isClass = (parameter: string): boolean => /^,(storage_class|access_tier|storage_tier)=/.test(parameter);
  return remote.replace(new RegExp(`^:?[^,:]+(?:${PARAMETER})+(?=:)`), (start) =>
    start.replace(new RegExp(PARAMETER, 'g'), (parameter) => (isClass(parameter) ? '' : parameter)),
  );
}
